"""SBML and Antimony models, as the arguments of `CLE`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from pyro_cle.formats.sbml.antimony import antimony_to_sbml
from pyro_cle.formats.sbml.document import MAX_FILE_BYTES, read_document
from pyro_cle.formats.sbml.events import translate_events
from pyro_cle.formats.sbml.reactions import translate_reactions
from pyro_cle.formats.sbml.symbols import Symbols
from pyro_cle.formats.sbml.units import molecules_per_unit
from pyro_cle.formats.sbml.unsupported import refuse_unsupported
from pyro_cle.formats.text import read_text


def read_sbml(path: str | os.PathLike[str], *, system_size: float | None = None) -> dict[str, Any]:
    """Keyword arguments for `CLE` from a file of SBML level 2 or 3.

    `system_size` is the number of molecules in one of the model's substance units.
    """
    _require("libsbml")
    text = read_text(path, max_bytes=MAX_FILE_BYTES)
    with _blaming(str(path)):
        return _translate(text, system_size)


def read_antimony(text: str, *, system_size: float | None = None) -> dict[str, Any]:
    """As `read_sbml`, from the text of an Antimony model."""
    _require("libsbml", "antimony")
    with _blaming("Antimony model"):
        return _translate(antimony_to_sbml(text), system_size)


def _require(*modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise ImportError(
                f'Reading this model needs {module}. Run: pip install "pyro-cle[sbml]"', name=module
            )


@contextmanager
def _blaming(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    except RecursionError:
        raise ValueError(
            f"{source}: Its formulas refer to one another too deeply. Shorten the chain."
        ) from None


def _translate(text: str, system_size: float | None) -> dict[str, Any]:
    # The document owns the model's memory, so it has to outlive the translation.
    document = read_document(text)
    model = document.getModel()
    refuse_unsupported(model)
    symbols = Symbols(model, molecules_per_unit(model, system_size))
    events = translate_events(model, symbols)
    reactions = translate_reactions(model, symbols)
    return {
        "species": {name: symbols.write(tree) for name, tree in symbols.amounts.items()},
        "parameters": symbols.parameters,
        "reactions": reactions,
        "fixed": symbols.fixed,
        "definitions": {name: symbols.write(tree) for name, tree in symbols.definitions.items()},
        "events": events,
    }
