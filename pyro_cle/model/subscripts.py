"""Finding the subscripts in a text, and the sums that they lie in."""

import re
from functools import lru_cache
from typing import NamedTuple

from pyro_cle.model.parser import NAME, split

#: An index, and how many labels on from its own: `a`, `a + 1`.
_SHIFTED = re.compile(rf"({NAME})\s*(?:([+-])\s*([0-9]+))?")
_STRUCTURE = re.compile(r"\[[^\[\]]*\]|(?<!\w)sum\s*\(|[(),]")


@lru_cache(maxsize=4096)
def shift_of(subscript: str) -> tuple[str, int]:
    if not (match := _SHIFTED.fullmatch(subscript)):
        return "", 0
    return match[1], int(match[2] + match[3]) if match[2] else 0


class Brackets(NamedTuple):
    subscripts: tuple[str, ...]
    #: The indices of the sums that it lies in.
    summed: set[str]


@lru_cache(maxsize=1024)
def pieces_of(text: str) -> list[str | Brackets]:
    """Plain text and brackets in turn."""
    pieces: list[str | Brackets] = []
    # For each open parenthesis: whether it is a sum's, its first piece, and its commas.
    pending: list[tuple[bool, int, list[int]]] = []
    done = 0
    for match in _STRUCTURE.finditer(text):
        mark = match[0]
        if mark[0] == "[":
            pieces += [text[done : match.start()], Brackets(split(f"x{mark}")[1], set())]
            done = match.end()
        elif mark[-1] == "(":
            pending.append((mark != "(", len(pieces), []))
        elif pending and mark == ",":
            pending[-1][2].append(match.end())
        elif pending:
            is_sum, first, commas = pending.pop()
            for piece in pieces[first:] if is_sum and commas else ():
                if isinstance(piece, Brackets):
                    piece.summed.update(map(str.strip, text[commas[0] : match.start()].split(",")))
    return [*pieces, text[done:]]
