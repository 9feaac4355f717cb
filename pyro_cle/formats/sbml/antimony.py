"""Antimony text to SBML text."""

import re
import threading
import warnings
from itertools import accumulate

MAX_CHARACTERS = 1_000_000
MAX_STATEMENT = 10_000
MAX_BRACKETS = 100

_NOT_CODE = re.compile(r'"[^"\n]*"|```.*?(?:```|\Z)|/\*.*?(?:\*/|\Z)|(?:#|//)[^\n]*', re.DOTALL)
_MODULE = re.compile(r"\b(?:model|module)\b[\s*]*(\w+)(.*?)(?:\bend\b|\Z)", re.DOTALL)
_CALL = re.compile(r"\b(\w+)\s*\(")
# libantimony keeps the current model in a global.
_LIBRARY = threading.Lock()


def antimony_to_sbml(text: str) -> str:
    """The main model of the text, with its submodels flattened."""
    import antimony

    code = _checked_code(text)
    with _LIBRARY:
        if antimony.loadAntimonyString(text + "\n") < 0:
            raise ValueError(
                f"{' '.join(antimony.getLastError().split())}. Give a model's text, not its path."
                if re.fullmatch(r"[^\n;=]+\.\w+", text)
                else " ".join(antimony.getLastError().split())
            )
        main = antimony.getMainModuleName()
        sbml = antimony.getSBMLString(main)
        if not sbml:
            raise ValueError(f"It has no SBML form: {antimony.getLastError()}")
    modules = {name for name, _ in _MODULE.findall(code)}
    used = set(_CALL.findall(_MODULE.sub(r"\2", code)))
    if unread := modules - used - {main}:
        chosen = "the text outside any model" if main == "__main" else f"model {main}"
        warnings.warn(
            f"Only {chosen} was read, not {', '.join(sorted(unread))}. "
            "Choose the main model with a star, as in 'model *name()'.",
            stacklevel=4,
        )
    return str(sbml)


def _checked_code(text: str) -> str:
    """The text without comments and strings, once it is known to be safe to load."""
    if not isinstance(text, str):
        raise TypeError(f"Give the Antimony model as text, not as {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise _over_limit(MAX_CHARACTERS, "characters")
    if "\0" in text:
        raise ValueError("The text holds a NUL character. Remove it.")
    code = _NOT_CODE.sub(" ", text)
    if re.search(r"\bimport\b", code) or re.search(r'\bimport\s*"', text):
        raise ValueError("'import' is not supported: it reads other files. Paste their text in.")
    if max(map(len, re.split(r"[;\n]", re.sub(r"\\\s*\n", "", code)))) > MAX_STATEMENT:
        raise _over_limit(MAX_STATEMENT, "characters in one statement")
    steps = (1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", code))
    if max(accumulate(steps), default=0) > MAX_BRACKETS:
        raise _over_limit(MAX_BRACKETS, "nested brackets")
    # Nested submodels multiply, and libantimony copies every one while it parses.
    sizes: dict[str, int] = {}
    for name, body in [*_MODULE.findall(code), ("", _MODULE.sub("", code))]:
        sizes[name] = len(body) + sum(sizes.get(called, 0) for called in _CALL.findall(body))
        if sizes[name] > MAX_CHARACTERS:
            raise _over_limit(MAX_CHARACTERS, "characters with submodels filled in")
    return code


def _over_limit(limit: int, what: str) -> ValueError:
    return ValueError(f"The text is over the limit of {limit} {what}. Reduce the model.")
