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
# Pictures of the network, which do not either.
_DRAWING = ("layout", "render")
_BLAMES_DRAWING = re.compile(r"package ['\"]?(layout|render)", re.IGNORECASE)
_PACKAGE = re.compile(r"/level3/version\d+/(\w+)/version\d+")


def read_document(text: str, needs_model: bool = True) -> Any:
    """A document of level 2 or 3 that was read without errors."""
    import libsbml

    # The text is decoded already, whatever its declaration says.
    body = re.sub(r"\A\s*<\?xml\s[^>]*\?>", "", text)
    _Scan().run(body)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    raise_first_error(document)
    if needs_model and document.getModel() is None:
        raise ValueError("The file has no <model>. Export the model again.")
    return document


def raise_first_error(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS_ERRORS:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            if error.getPackage() not in _DRAWING and not _BLAMES_DRAWING.search(detail):
                raise ValueError(
                    f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail}"
                )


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
                raise over_limit(MAX_OPERANDS, "operands of one operator")
        else:
            _check_root(tag, attributes)
        self.elements += 1
        self.open_tags.append(tag)
        self.children.append(0)
        if self.elements > MAX_ELEMENTS:
            raise over_limit(MAX_ELEMENTS, "XML elements")
        if len(self.open_tags) > MAX_NESTING:
            raise over_limit(MAX_NESTING, "levels of XML nesting")

    def _end(self, _: str) -> None:
        self.open_tags.pop()
        self.children.pop()


def over_limit(limit: int, what: str) -> ValueError:
    return ValueError(f"The model is over the limit of {limit} {what}. Reduce it.")


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise ValueError(f"The file is not SBML: it starts with <{tag}>. Export it as SBML.")
    if attributes.get("level") == "1":
        raise ValueError("SBML level 1 is not supported. Convert the file to level 2 or 3.")
    for name, value in attributes.items():
        prefix, _, attribute = name.partition(":")
        if attribute == "required" and value.strip() in ("true", "1"):
            address = _PACKAGE.search(attributes.get(f"xmlns:{prefix}", ""))
            if (package := address[1] if address else prefix) not in ("comp", *_DRAWING):
                raise ValueError(
                    f"The required SBML package {package!r} is not supported. "
                    "Export the model as core SBML, with no distributions."
                )
