"""SBML and Antimony models, as the arguments of `CLE`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pyro_cle.formats.sbml.antimony import antimony_to_sbml
from pyro_cle.formats.sbml.comp import flattened
from pyro_cle.formats.sbml.document import MAX_FILE_BYTES, read_document
from pyro_cle.formats.sbml.events import note_instants
from pyro_cle.formats.sbml.notes import Notes
from pyro_cle.formats.sbml.source import Source, read_source
from pyro_cle.formats.sbml.translation import model_arguments, with_events
from pyro_cle.formats.sbml.units import Scales, molecules_per_unit
from pyro_cle.formats.text import read_text


def read_sbml(path: str | os.PathLike[str], *, system_size: float | None = None) -> dict[str, Any]:
    """Keyword arguments for `CLE` from a file of SBML level 2 or 3.

    `system_size` is the number of molecules in one of the model's substance units.
    """
    source, scales = open_sbml(path, system_size)
    with blaming(str(path)):
        return _translate(source, scales)


def read_antimony(text: str, *, system_size: float | None = None) -> dict[str, Any]:
    """As `read_sbml`, from the text of an Antimony model."""
    _require("libsbml", "antimony")
    with blaming("Antimony model"):
        return _translate(*_read(antimony_to_sbml(text), None, system_size, True))


def open_sbml(
    path: str | os.PathLike[str], system_size: float | None, noisy: bool = True
) -> tuple[Source, Scales]:
    """The file as plain data. Unless `noisy`, amounts stay in the file's own units."""
    _require("libsbml")
    text = read_text(path, max_bytes=MAX_FILE_BYTES)
    with blaming(str(path)):
        return _read(text, Path(path).expanduser(), system_size, noisy)


def _require(*modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise ImportError(
                f'Reading this model needs {module}. Run: pip install "pyro-cle[sbml]"', name=module
            )


@contextmanager
def blaming(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    except RecursionError:
        raise ValueError(
            f"{source}: Its formulas refer to one another too deeply. Shorten the chain."
        ) from None


def _read(
    text: str, path: Path | None, system_size: float | None, noisy: bool
) -> tuple[Source, Scales]:
    # The document owns the model's memory, so it has to outlive the reading.
    document, notes = flattened(read_document(text), path), Notes()
    source = read_source(document.getModel(), notes)
    scales = Scales(dict.fromkeys(source.species, 1.0), 1.0)
    if noisy:
        scales = molecules_per_unit(document.getModel(), system_size, notes)
    notes.warn(stacklevel=5)
    return source, scales


def _translate(source: Source, scales: Scales) -> dict[str, Any]:
    symbols, events = with_events(source, scales)
    note_instants(symbols)
    arguments = model_arguments(symbols, events)
    symbols.notes.warn(stacklevel=4)
    return arguments
