"""TOML tables whose values are checked as they are taken, with errors that name the key."""

import datetime
import math
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyro_cle.model.expression import unknown_name
from pyro_cle.model.parser import NUMBER

_SIGNED_NUMBER = re.compile(rf"[-+]?{NUMBER}")
_DATE = re.compile(r"\d{4}([-/])\d\d\1\d\d([T ]\d+:.*)?|\d\d?([-/.])\d\d?\3\d{4}")
_SYNTAX_HINTS = (
    (r"[\u2018\u2019\u201c-\u201e]", 'Use straight quotes (").'),
    (r"[\xa0\u2000-\u200b\u3000]", "It holds a special space character; retype it."),
    (r'"[^"]*\\', "Write a path with / in place of \\."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands mark."),
    (r"=\s*-?\.\d|\d\.\s*(?:$|[,}])", "A decimal point needs a digit on each side."),
    (r"^\s*[^\W\d]\w*\s*:", "Write key = value."),
    (r"=\s*(?!true|false)[^\W\d]", "Put text in quotes."),
    (r'^[^="]*[^\x00-\x7f]', "Put a key that is not plain ASCII in quotes."),
)


class Date(NamedTuple):
    """One that only the data's origin and unit can turn into a time."""

    text: str
    place: str


Time = float | Date


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Starts the message of a mistake with where it was made."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise ValueError(f"{place}: {error}") from error


def parse_toml(text: str) -> "Table":
    try:
        return Table(tomllib.loads(text), "")
    except RecursionError:
        raise ValueError("Its brackets are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "")
        shown = f": {line!r}" if line else ""
        raise ValueError(f"Not valid TOML. {error}{shown}. {hint}".strip()) from None


def as_number(value: Any) -> float | None:
    """A finite number, also if it was written in quotes; otherwise None."""
    quoted = isinstance(value, str) and _SIGNED_NUMBER.fullmatch(value.strip())
    if not quoted and type(value) not in (int, float):
        return None
    number = float(str(value))
    return number if math.isfinite(number) else None


@dataclass(frozen=True)
class Table:
    """Each getter refuses a missing key."""

    entries: dict[str, Any]
    #: The dotted path from the top of the file.
    place: str

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def path(self, key: str) -> str:
        if key.startswith("["):
            return self.place + key
        return f"{self.place}.{key}" if self.place else key

    def allow_only(self, keys: Collection[str]) -> None:
        for key in self.entries:
            if key not in keys:
                raise unknown_name(key, keys, self.place or "the top level of the file")

    def wrong(self, key: str, wanted: str) -> ValueError:
        return ValueError(f"{self.path(key)} must be {wanted}, not {self.entries[key]!r:.80}.")

    def value(self, key: str) -> Any:
        if key not in self.entries:
            raise ValueError(f"{self.path(key)} is missing. Add it.")
        return self.entries[key]

    def text(self, key: str) -> str:
        if not isinstance(value := self.value(key), str) or not value.strip():
            raise self.wrong(key, "text in quotes")
        return value.strip()

    def texts(self, key: str) -> list[str]:
        """A list of texts, for which a single text may stand."""
        value = self.value(key)
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, str) and item.strip() for item in items):
            raise self.wrong(key, "a list of texts in quotes")
        return [item.strip() for item in items]

    def choice(self, key: str, options: Collection[str]) -> str:
        if (text := self.text(key)) not in options:
            raise unknown_name(text, options, self.path(key))
        return text

    def number(self, key: str) -> float:
        if (number := as_number(self.value(key))) is None:
            raise self.wrong(key, "a finite number")
        return number

    def positive(self, key: str) -> float:
        if (number := as_number(self.value(key))) is None or number <= 0:
            raise self.wrong(key, "a positive number")
        return number

    def whole(self, key: str, least: int = 1) -> int:
        value = self.value(key)
        number = as_number(value)
        if number is None or not number.is_integer() or number < least:
            raise self.wrong(key, f"a whole number from {least} on")
        # A seed has more digits than a float keeps.
        return int(value) if str(value).isdigit() else int(number)

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.value(key), bool):
            raise self.wrong(key, "true or false, with no quotes")
        return value

    def date(self, key: str) -> Date | None:
        """A date in quotes is one too, and no subtraction."""
        text = str(value := self.value(key)).strip()
        is_date = isinstance(value, datetime.date) or _DATE.fullmatch(text)
        return Date(text, self.path(key)) if is_date else None

    def time(self, key: str) -> Time:
        if (time := self.date(key) or as_number(self.value(key))) is None:
            raise self.wrong(key, "a number, or a date such as 2014-01-31")
        return time

    def number_or_text(self, key: str) -> float | str:
        if (number := as_number(value := self.value(key))) is not None:
            return number
        if not isinstance(value, str):
            raise self.wrong(key, "a finite number, or text in quotes")
        return self.text(key)

    def numbers_or_texts(self) -> dict[str, float | str]:
        return {key: self.number_or_text(key) for key in self}

    def table(self, key: str) -> "Table":
        """A missing table is an empty one."""
        if not isinstance(value := self.entries.get(key, {}), dict):
            raise self.wrong(key, f"a table, such as [{self.path(key)}]")
        return Table(value, self.path(key))

    def items(self, key: str) -> "Table":
        """A list, under the keys `[1]`, `[2]` and so on."""
        if not isinstance(items := self.value(key), list):
            raise self.wrong(key, "a list in square brackets")
        return Table({f"[{n}]": item for n, item in enumerate(items, 1)}, self.path(key))

    def tables(self, key: str) -> list["Table"]:
        """A missing list is an empty one. Messages count its items from 1."""
        items = self.entries.get(key, [])
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise self.wrong(key, f"a list of tables, such as [[{self.path(key)}]]")
        return [Table(item, f"{self.path(key)}[{n}]") for n, item in enumerate(items, 1)]
