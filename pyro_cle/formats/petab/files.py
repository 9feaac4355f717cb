"""A problem's YAML file, and the rows of the tables that it names."""

import csv
import io
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyro_cle.formats.sbml.unsupported import unsupported
from pyro_cle.formats.text import read_text

MAX_YAML_BYTES = 1_000_000

_TABLES = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")


@dataclass(frozen=True)
class Row:
    #: The file and the line.
    place: str
    #: The cells that are not blank, by header.
    cells: Mapping[str, str]

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise self.error(f"{column} is missing. Fill it in.")
        return self.cells[column]

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and column not in self.cells:
            return default
        return self.as_number(self.text(column), column)

    def as_number(self, text: str, column: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise self.error(f"{column} is {text!r:.60}. Give a number, such as 0.5.") from None

    def parts(self, column: str) -> list[str]:
        """The entries of a list that is joined by semicolons."""
        return [part.strip() for part in self.cells.get(column, "").split(";") if part.strip()]

    def choice(self, column: str, options: Any, default: str) -> str:
        if (chosen := self.cells.get(column, default)) not in options:
            raise self.error(
                str(unsupported(f"the {column} {chosen!r:.60}", f"Use {', '.join(options)}."))
            )
        return chosen

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.place}: {message}")


@dataclass(frozen=True)
class Files:
    version: int
    model: Path
    #: The rows of each kind of table, from all its files.
    rows: dict[str, list[Row]]


def read_files(path: Path) -> Files:
    top = _read_yaml(path)
    version = str(top.get("format_version"))[:20].partition(".")[0]
    if version not in ("1", "2"):
        raise ValueError("It is no PEtab problem of format_version 1 or 2. Set format_version.")
    for name, extension in _mapping(top.get("extensions") or {}, "extensions").items():
        if _mapping(extension, "an extension").get("required", True):
            raise unsupported(f"the PEtab extension {name}", "Write the problem without it.")
    if "problems" in top:
        top = {**top, **_mapping(_only(top["problems"], "problems"), "problems")}
    if "model_files" in top:
        model = _only(list(_mapping(top["model_files"], "model_files").values()), "models")
        if (language := _mapping(model, "a model").get("language", "sbml")) != "sbml":
            raise unsupported(f"the model language {language!s:.40}", "Export it as SBML.")
        location = model.get("location")
    else:
        location = _only(top.get("sbml_files"), "models")
    rows = {
        kind: [
            row
            for name in _listed(top.get(f"{kind}_files") or top.get(f"{kind}_file") or [])
            for row in _read_table(_located(name, path))
        ]
        for kind in _TABLES
    }
    for kind in _TABLES[:3]:
        if not rows[kind]:
            raise ValueError(f"It has no {kind} table, or an empty one. Add one.")
    return Files(int(version), _located(location, path), rows)


def _read_yaml(path: Path) -> dict[Any, Any]:
    try:
        import yaml
    except ImportError:
        raise ImportError(
            'Reading PEtab needs PyYAML. Run: pip install "pyro-cle[petab]"', name="yaml"
        ) from None
    text = read_text(path, max_bytes=MAX_YAML_BYTES)
    try:
        # A few aliases of aliases can stand for more entries than fit in memory.
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise ValueError("It has a YAML alias (*name). Write out what that stands for.")
        return _mapping(yaml.safe_load(text), "the file")
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"It is not plain YAML: {' '.join(str(error).split())}") from None


def _mapping(value: Any, what: str) -> dict[Any, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"PEtab needs lines of 'key: value' for {what}. Write it so.")
    return value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _only(values: Any, what: str) -> Any:
    if not values:
        raise ValueError(f"It names no {what}. Add one.")
    if len(_listed(values)) > 1:
        raise unsupported(f"several {what} in one PEtab problem", "Fit each on its own.")
    return _listed(values)[0]


def _located(name: Any, problem: Path) -> Path:
    if not isinstance(name, str):
        raise ValueError(f"{name!r:.60} is no file name. Give one.")
    if "://" in name:
        raise unsupported(f"the address {name}", "Download the file, and give its path.")
    return problem.parent / name.replace("\\", "/")


def _read_table(path: Path) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(read_text(path)), delimiter="\t")
    try:
        lines = [(reader.line_num, [cell.strip() for cell in line]) for line in reader]
    except csv.Error as error:
        raise ValueError(f"{path.name}, line {reader.line_num}: {error}.") from None
    lines = [(number, line) for number, line in lines if any(line)]
    header = lines[0][1] if lines else []
    named = [name for name in header if name]
    if len(set(named)) < len(named) or (len(named) == 1 and not named[0].isidentifier()):
        raise ValueError(f"{path.name} needs a header of different names, with tabs between them.")
    for number, line in lines[1:]:
        place = f"{path.name}, line {number}"
        if any(cell for i, cell in enumerate(line) if i >= len(header) or not header[i]):
            raise ValueError(f"{place} has a cell with no header. Look for a stray tab.")
        pairs = zip(header, line, strict=False)
        yield Row(place, {name: cell for name, cell in pairs if cell.lower() not in ("", "nan")})


def finite_number(row: Row, column: str) -> float:
    if not math.isfinite(value := row.number(column)):
        raise row.error(f"{column} is {value}. Give a finite number.")
    return value
