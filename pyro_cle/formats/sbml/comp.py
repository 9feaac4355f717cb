"""Hierarchical models (the package `comp`) as one flat model.

libsbml would follow a reference to any file. So it is shown only checked copies, of files in the
model's own folder.
"""

import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pyro_cle.formats.sbml.document import (
    MAX_ELEMENTS,
    MAX_FILE_BYTES,
    over_limit,
    raise_first_error,
    read_document,
)
from pyro_cle.formats.text import read_text

MAX_SUBMODELS = 1_000


def flattened(document: Any, path: Path | None) -> Any:
    """The document with its submodels filled in. `path` is its file, if it has one."""
    import libsbml

    if not document.isPackageEnabled("comp"):
        return document
    hierarchy = _Hierarchy(document, path)
    hierarchy.measure(document, "")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")
    with tempfile.TemporaryDirectory() as folder:
        hierarchy.copy_into(Path(folder))
        document.getErrorLog().clearLog()
        status = document.convert(options)
    if status != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise_first_error(document)
        raise ValueError("Its submodels cannot be flattened. Export it as a flat model.")
    return read_document(libsbml.writeSBMLToString(document))


class _Hierarchy:
    """The files that the main model draws on, and the size that it has once flattened."""

    def __init__(self, main: Any, path: Path | None) -> None:
        self._main = main
        self._folder = path and path.parent.resolve()
        self._paths = {id(main): self._folder / path.name} if path and self._folder else {}
        self._documents: dict[Path, Any] = {}
        self._links: list[tuple[Any, Path]] = []
        self._bytes = 0
        self._sizes: dict[tuple[int, str], tuple[int, int] | None] = {}

    def measure(self, document: Any, name: str) -> tuple[int, int]:
        """The XML elements and the submodels of a model. The name "" is the document's main one."""
        key = (id(document), name)
        if key not in self._sizes:
            self._sizes[key] = None
            self._sizes[key] = self._measure(document, name)
        if (size := self._sizes[key]) is None:
            raise ValueError(f"The model {name} contains itself. Break the circle.")
        return size

    def copy_into(self, folder: Path) -> None:
        import libsbml

        copies = {path: f"{number}.xml" for number, path in enumerate(self._documents)}
        for document in (self._main, *self._documents.values()):
            if plugin := document.getPlugin("comp"):
                # One that no submodel uses was never checked, so it must lead nowhere.
                for definition in plugin.getListOfExternalModelDefinitions():
                    definition.setSource("unused.xml")
        for definition, path in self._links:
            definition.setSource(copies[path])
        for path, document in self._documents.items():
            (folder / copies[path]).write_text(libsbml.writeSBMLToString(document), "utf-8")
        self._main.setLocationURI(f"file:{(folder / 'main.xml').as_posix()}")

    def _measure(self, document: Any, name: str) -> tuple[int, int]:
        model, plugin = document.getModel(), document.getPlugin("comp")
        if name and (model is None or name != model.getId()):
            if plugin and (external := plugin.getExternalModelDefinition(name)):
                return self.measure(self._load(external, document), external.getModelRef())
            model = plugin and plugin.getModelDefinition(name)
        if model is None:
            raise ValueError(f"A submodel refers to the model {name!r}, which is not defined.")
        text, own = model.toSBML(), model.getPlugin("comp")
        elements, submodels = text.count("<") - text.count("</"), 0
        for submodel in own.getListOfSubmodels() if own else ():
            more_elements, more_submodels = self.measure(document, submodel.getModelRef())
            elements, submodels = elements + more_elements, submodels + more_submodels + 1
            if submodels > MAX_SUBMODELS:
                raise over_limit(MAX_SUBMODELS, "submodels")
            if elements > MAX_ELEMENTS:
                raise over_limit(MAX_ELEMENTS, "XML elements with submodels filled in")
        return elements, submodels

    def _load(self, definition: Any, referrer: Any) -> Any:
        given = definition.getSource()
        name = unquote(given.removeprefix("file:"))
        path = self._folder and (self._paths[id(referrer)].parent / name).resolve()
        if not (self._folder and path and path.is_relative_to(self._folder) and path.is_file()):
            raise ValueError(
                f"The submodel file {given!r} is not in the model's folder, and only files beside "
                "the model are read. Put it there, and refer to it by its name."
            )
        if path not in self._documents:
            text = read_text(path, max_bytes=MAX_FILE_BYTES)
            self._bytes += len(text)
            if self._bytes > MAX_FILE_BYTES:
                raise over_limit(MAX_FILE_BYTES, "bytes in the files of its submodels")
            try:
                self._documents[path] = read_document(text, needs_model=False)
            except ValueError as error:
                raise ValueError(f"{given}: {error}") from None
            self._paths[id(self._documents[path])] = path
        self._links.append((definition, path))
        return self._documents[path]
