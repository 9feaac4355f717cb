"""What is observed, column by column."""

from collections.abc import Iterable, Mapping
from typing import Self


class Columns(tuple[str, ...]):
    """One expression a column, from a text, a list of them, or a dict of them by column name.

    Attributes:
        names: The name of each one's column in a table, or None where that was not given.
    """

    names: tuple[str | None, ...]

    def __new__(cls, observed: str | Iterable[str] | Mapping[str, str]) -> Self:
        given = [observed] if isinstance(observed, str) else observed
        columns = super().__new__(cls, given.values() if isinstance(given, Mapping) else given)
        names = tuple(given) if isinstance(given, Mapping) else ()
        if not columns or not all(isinstance(text, str) for text in (*columns, *names)):
            raise ValueError(
                f"observed must list species or expressions as text, not {observed!r}."
            )
        columns.names = given.names if isinstance(given, Columns) else names
        columns.names = columns.names or (None,) * len(columns)
        return columns

    def __add__(self, other: Iterable[str]) -> "Columns":  # type: ignore[override]
        more = Columns(other)
        joined = Columns([*self, *more])
        joined.names = self.names + more.names
        return joined
