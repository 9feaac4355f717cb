"""Finding the column of `I[young]` by its label, in a header such as `young` or `cases_young`."""

import re
from collections.abc import Sequence

from pyro_cle.model.columns import Columns
from pyro_cle.model.indices import Indices
from pyro_cle.model.parser import split

_PIECE = re.compile(r"[^\W\d_]+|[0-9]+(?:\.[0-9]+)?")


def by_labels(headers: Sequence[str], observed: Columns, indices: Indices) -> dict[int, int]:
    """The header's position for each of the `observed` whose name or expression has labels.

    It is empty if the headers name no label. A header goes to the labels that it spells most of,
    so `0-4` is not taken for `4`, and among equals to the name that it shares most words with.
    """
    texts = [name or text for text, name in zip(observed, observed.names, strict=True)]
    labels = {k: own for k, text in enumerate(texts) if (own := _labels_in(text, indices))}
    spelt, tight = [_pieces(header) for header in headers], [*map(_tight, headers)]
    plain = {_tight(text) for k, text in enumerate(texts) if k not in labels}
    scores: dict[int, dict[int, tuple[int, ...]]] = {
        i: {} for i in range(len(headers)) if tight[i] not in plain
    }
    for k, own in labels.items():
        wanted, words = _pieces(" ".join(own)), set(_pieces(texts[k]))
        for i in scores:
            is_literal = all(label in headers[i] for label in own)
            if _holds(spelt[i], wanted) if wanted else is_literal:
                size = sum(map(len, own)) * is_literal
                is_same = tight[i] == _tight(texts[k])
                scores[i][k] = is_same, len(wanted), size, len(words.intersection(spelt[i]))
    if not any(scores.values()):
        return {}
    found: dict[int, int] = {}
    for k in labels:
        fitting = {i: s[k] for i, s in scores.items() if k in s and s[k] == max(s.values())}
        best = [i for i, score in fitting.items() if score == max(fitting.values())]
        if len(best) != 1 or best[0] in found.values():
            problem = "no column" if not best else "no one clear column"
            raise ValueError(
                f"x_o has {problem} for the label {', '.join(labels[k])!r} of {observed[k]}. "
                f"Its columns are {', '.join(headers)}. Spell each label as the model "
                "does, or say what each column measures, as in observed={'column': 'expression'}."
            )
        found[k] = best[0]
    return found


def _labels_in(text: str, indices: Indices) -> list[str]:
    known = {label for labels in indices.coordinates.values() for label in labels}
    lists = [own for inner in re.findall(r"\[[^\[\]]*\]", text) if (own := split(f"x{inner}")[1])]
    labels = [label for own in lists for label in own if label in known]
    return labels if len(lists) == 1 else list(dict.fromkeys(labels))


def _tight(text: str) -> str:
    return "".join(text.split())


def _pieces(text: str) -> list[str]:
    return _PIECE.findall(text.casefold())


def _holds(pieces: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether `wanted` come in that order."""
    rest = iter(pieces)
    return all(piece in rest for piece in wanted)
