"""One model for all experiments: what differs among them becomes a condition of each series."""

from collections.abc import Collection, Mapping, Sequence

from pyro_cle.formats.sbml.source import Source
from pyro_cle.formats.sbml.trees import call
from pyro_cle.model.expression import Expression, Number, Symbol, substitute
from pyro_cle.model.parser import KEYWORDS


class Series:
    """Adds quantities to `source`, whose parameters already hold the table's values."""

    def __init__(
        self, source: Source, count: int, unknowns: Collection[str], known: Mapping[str, float]
    ) -> None:
        self.source = source
        self.conditions: list[dict[str, float | str]] = [{} for _ in range(count)]
        self._unknowns = unknowns
        self._known = {name: Number(value) for name, value in known.items()}

    def fresh(self, name: str) -> str:
        source = self.source
        taken = {*source.values, *source.species, *source.reactions, *KEYWORDS, "t", "time"}
        while name in taken:
            name += "_"
        return name

    def define(self, name: str, tree: Expression) -> str:
        """The id of a new quantity that always equals `tree`."""
        name = self.fresh(name)
        self.source.parameters[name] = None
        self.source.rules[name] = tree
        return name

    def parameter(self, name: str, value: float) -> Symbol:
        name = self.fresh(name)
        self.source.parameters[name] = value
        return Symbol(name)

    def choose(self, name: str, trees: Sequence[Expression]) -> Expression:
        """One formula that is each series' own of `trees`. It may add parameters called `name`."""
        trees = [substitute(tree, self._known) for tree in trees]
        if len(set(trees)) == 1:
            return trees[0]
        plain = [tree for tree in trees if self._is_plain(tree)]
        formulas = list(dict.fromkeys(tree for tree in trees if not self._is_plain(tree)))
        if not formulas:
            return self._by_condition(name, trees)
        numbers = [Number(formulas.index(tree) if tree in formulas else -1.0) for tree in trees]
        choice = self._by_condition(f"{name}_choice", numbers)
        result = (
            self.choose(name, [tree if self._is_plain(tree) else plain[0] for tree in trees])
            if plain
            else formulas.pop()
        )
        for number, tree in enumerate(formulas):
            result = call("where", call("eq", choice, Number(float(number))), tree, result)
        return result

    def _is_plain(self, tree: Expression) -> bool:
        return isinstance(tree, Number) or (
            isinstance(tree, Symbol) and tree.name in self._unknowns
        )

    def _by_condition(self, name: str, trees: Sequence[Expression]) -> Symbol:
        settings = [
            tree.name if isinstance(tree, Symbol) else float(tree.value)
            for tree in trees
            if isinstance(tree, Symbol | Number)
        ]
        numbers = [self.source.values[s] or 0.0 if isinstance(s, str) else s for s in settings]
        # The signs of rates are tried at the model's own values, where 0 would hide a term.
        symbol = self.parameter(name, max(numbers, key=abs))
        for condition, setting in zip(self.conditions, settings, strict=True):
            condition[symbol.name] = setting
        return symbol
