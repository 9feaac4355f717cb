"""SBML text to a libsbml document, with the limits that keep libsbml safe."""

import re
from typing import Any
from xml.parsers import expat

MAX_FILE_BYTES = 50_000_000
MAX_ELEMENTS = 1_000_000
MAX_NESTING = 500
MAX_OPERANDS = 5_000

# Faults in notes and annotations, which do not bear on the dynamics.
_HARMLESS_ERRORS = {*range(10401, 10405), *range(10801, 10806)}


def read_document(text: str) -> Any:
    """A document of level 2 or 3 that holds a model and was read without errors."""
    import libsbml

    # The text is decoded already, whatever its declaration says.
    body = re.sub(r"\A\s*<\?xml\s[^>]*\?>", "", text)
    _Scan().run(body)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS_ERRORS:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            raise ValueError(
                f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail}"
            )
    if document.getModel() is None:
        raise ValueError("The file has no <model>. Export the model again.")
    return document


class _Scan:
    """One pass over the XML. libsbml recurses on nesting and on operands, and would crash."""

    def __init__(self) -> None:
        self.elements = 0
        self.open_tags: list[str] = []
        self.children: list[int] = []

    def run(self, text: str) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.StartDoctypeDeclHandler = self._doctype
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            raise ValueError(
                f"The file is not XML ({error}). Give an SBML file, unpacked; "
                "for Antimony text use CLE.from_antimony."
            ) from None

    def _doctype(self, *_: object) -> None:
        raise ValueError("A DOCTYPE is not supported: it can pull in other files. Delete it.")

    def _start(self, qualified_tag: str, attributes: dict[str, str]) -> None:
        tag = qualified_tag.rpartition(":")[2]
        if self.open_tags:
            self.children[-1] += 1
            if self.open_tags[-1] == "apply" and self.children[-1] > MAX_OPERANDS + 1:
                raise _over_limit(MAX_OPERANDS, "operands of one operator")
        else:
            _check_root(tag, attributes)
        self.elements += 1
        self.open_tags.append(tag)
        self.children.append(0)
        if self.elements > MAX_ELEMENTS:
            raise _over_limit(MAX_ELEMENTS, "XML elements")
        if len(self.open_tags) > MAX_NESTING:
            raise _over_limit(MAX_NESTING, "levels of XML nesting")

    def _end(self, _: str) -> None:
        self.open_tags.pop()
        self.children.pop()


def _over_limit(limit: int, what: str) -> ValueError:
    return ValueError(f"The model is over the limit of {limit} {what}. Reduce it.")


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise ValueError(f"The file is not SBML: it starts with <{tag}>. Export it as SBML.")
    if attributes.get("level") == "1":
        raise ValueError("SBML level 1 is not supported. Convert the file to level 2 or 3.")
    for name, value in attributes.items():
        package, _, attribute = name.partition(":")
        if attribute == "required" and value.strip() in ("true", "1"):
            raise ValueError(
                f"The required SBML package {package!r} is not supported. "
                "Export the model as core SBML: flattened, and with no distributions."
            )
