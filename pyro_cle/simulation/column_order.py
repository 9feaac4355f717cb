"""Which column of a table holds each thing that is observed."""

import re
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from pyro_cle.model.columns import Columns
from pyro_cle.model.expression import names_in
from pyro_cle.model.labelled_columns import by_labels
from pyro_cle.model.parser import parse
from pyro_cle.simulation.experiment import Experiment

_UNIT = re.compile(r"(?<=[\w)\]])\s*(\[[^]]*\]|\s\([^)]*\))$")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+")
_BY_DICT = "Say what each column measures, as in observed={'column': 'expression'}"


def column_order(names: Sequence[str], experiment: Experiment) -> list[int]:
    """By the names that `observed` gives, else by the columns' own, else by position."""
    observed = Columns(experiment.observation.observed)
    if list(names) == list(observed) and not set(names) & set(observed.names):
        return list(range(len(names)))
    found = by_labels(names, observed, experiment.network.indices)
    found |= {
        k: _named(name, names)
        for k, name in enumerate(observed.names)
        if name is not None and k not in found
    }
    if len(set(found.values())) < len(found):
        raise ValueError(f"observed names a column twice, in {observed.names}. Give it one model.")
    if others := [k for k in range(len(observed)) if k not in found]:
        free = [i for i in range(len(names)) if i not in found.values()]
        order = _Matcher([names[i] for i in free], others, experiment).order()
        found |= {k: free[i] for k, i in zip(others, order, strict=True)}
    return [found[k] for k in range(len(observed))]


def _named(wanted: str, names: Sequence[str]) -> int:
    if len(hits := _spelt_as(wanted, names)) == 1:
        return hits[0]
    problem = "has more than one column like" if hits else "has no column"
    raise ValueError(
        f"x_o {problem} {wanted!r}, which observed names. Its columns are {', '.join(names)}. "
        "Spell the name as the table does."
    )


def _spelt_as(wanted: str, names: Sequence[str], exact: Collection[str] = ()) -> list[int]:
    """Exactly, else but for spaces, letter case and a unit. Names in `exact` have no unit."""
    bare = [name if _tight(name) in exact else _UNIT.sub("", name) for name in names]
    for fold in (str, str.casefold):
        for spellings in (names, bare):
            same = [fold(_tight(name)) == fold(_tight(wanted)) for name in spellings]
            if any(same):
                return np.flatnonzero(same).tolist()
    return []


def _tight(name: str) -> str:
    return "".join(name.split())


class _Matcher:
    """For the observed at `places`, whose columns `observed` does not name."""

    def __init__(self, names: list[str], places: list[int], experiment: Experiment) -> None:
        network, self.names = experiment.network, names
        self.observed = [experiment.observation.observed[k] for k in places]
        self.written = [names_in(parse(text)) for text in self.observed]
        self.inside = [
            written | names_in(experiment.signals[k])
            for written, k in zip(self.written, places, strict=True)
        ]
        self.species = network.species
        self.known = {*network.state_names, *network.definitions, *network.reaction_names} - {None}
        self.exact = {_tight(str(name)) for name in self.known}

    def order(self) -> list[int]:
        names, observed = self.names, self.observed
        hits = [_spelt_as(text, names, self.exact) for text in observed]
        order = [own[0] for own in hits if len(own) == 1]
        if len(set(order)) == len(observed) and not self._misplaced(order):
            return order
        whole = np.array([[self._says(name, own) for name in names] for own in self.written])
        found = _clear_best(whole.astype(int), is_total=True)
        if found is not None and not self._misplaced(found):
            return found
        if len(names) != len(observed):
            raise ValueError(
                f"x_o has the columns {', '.join(names)}, but the simulator observes "
                f"{', '.join(observed)}. Pick the columns with read_data(..., columns=). "
                f"{_BY_DICT}."
            )
        order = list(range(len(names)))
        for k in self._misplaced(order):
            raise self._would_misread(k)
        return self._by_words()

    def _by_words(self) -> list[int]:
        """Such as `cases_old` for `change(infection_old)`."""
        wanted = [_words(" ".join(own)) for own in self.written]
        shared = set.intersection(*wanted)
        have = [_words(re.sub(r"\s[(\[].*", "", name)) - shared for name in self.names]
        scores = np.array([[len(own & words) for words in have] for own in wanted])
        best = _best(scores)
        if scores[range(len(best)), best].sum() == scores.trace():
            return list(range(len(best)))
        if _clear_best(scores, is_total=False) is None or self._misplaced(best):
            raise self._would_misread(int(np.argmax(scores.max(0) > scores.diagonal())))
        pairs = {self.names[i]: text for i, text in zip(best, self.observed, strict=True)}
        warnings.warn(
            "The columns of x_o seem to be in another order than what is observed, and were "
            f"matched by parts of their names. To be sure of it, give observed={pairs}.",
            stacklevel=7,
        )
        return best

    def _says(self, name: str, meanings: Collection[str]) -> bool:
        """A name of the model means itself. Any other may be in the plural, or have a unit."""
        if _tight(name) in self.exact:
            return _tight(name) in map(_tight, meanings)
        bare = _UNIT.sub("", name)
        if _tight(bare) in self.exact:
            return _tight(bare) in map(_tight, meanings)
        spellings = {_singular(_tight(text).casefold()) for text in (name, bare)}
        return any(_singular(_tight(text).casefold()) in spellings for text in meanings)

    def _misplaced(self, order: Sequence[int]) -> list[int]:
        """The observed whose column, by its name, means something else."""
        wrong = []
        for k, i in enumerate(order):
            readings = (
                ([self.observed[k]], True),
                (self.observed, False),
                (self.inside[k], True),
                (self.species, False),
            )
            if not next((fits for own, fits in readings if self._says(self.names[i], own)), True):
                wrong.append(k)
        return wrong

    def _would_misread(self, k: int) -> ValueError:
        return ValueError(
            f"The column {self.names[k]!r} of x_o would be read as {self.observed[k]!r}. "
            f"{_BY_DICT}, or pick and order the columns with read_data(..., columns=)."
        )


def _singular(word: str) -> str:
    return re.sub(r"ies$", "y", word).removesuffix("s") if len(word) > 3 else word


def _words(text: str) -> set[str]:
    """A single letter keeps its case, as species do."""
    return {word if len(word) == 1 else _singular(word.casefold()) for word in _WORD.findall(text)}


def _best(scores: np.ndarray) -> list[int]:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(scores, maximize=True)[1].tolist()


def _clear_best(scores: np.ndarray, is_total: bool) -> list[int] | None:
    """A column for each row, unless another choice scores the same. `is_total` allows no 0."""
    rows = range(len(scores))
    if len(scores) > scores.shape[1] or not scores.any():
        return None
    best = _best(scores)
    if is_total and not scores[rows, best].all():
        return None
    for row, column in enumerate(best if scores.size > 1 else ()):
        without = scores.copy()
        without[row, column] = -1
        if without[rows, _best(without)].sum() == scores[rows, best].sum():
            return None
    return best
