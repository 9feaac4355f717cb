"""How fast each quantity of a model changes between events, in SBML ids."""

from pyro_cle.formats.sbml.source import Source
from pyro_cle.formats.sbml.trees import call, negative, over, plus, rated_id, times
from pyro_cle.formats.sbml.unsupported import unsupported
from pyro_cle.model.expression import ONE, TIME, ZERO, Call, Expression, Number, Symbol, names_in


class Changes:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._stepping = source.set_by_events
        self._flows: dict[str, list[Expression]] = {name: [] for name in source.species}
        for name, reaction in source.reactions.items():
            for part in reaction.participants:
                if not source.species[part.species].is_fixed:
                    flow = times(source.jump(part), Symbol(name))
                    self._flows[part.species].append(flow if part.sign > 0 else negative(flow))
        self._rates: dict[str, Expression] = {}
        self._varying: dict[str, bool] = {}

    def varies(self, tree: Expression) -> bool:
        """Whether a formula may change during a run."""
        return any(map(self._id_varies, names_in(tree)))

    def of_amount(self, species: str) -> Expression:
        if species not in self._source.rate_rules:
            return plus(*self._flows[species])
        volume = self._source.volume(species)
        growth = _scaled(self._derivative(volume), Symbol(species))
        return plus(times(volume, self._source.rate_rules[species]), growth)

    def of(self, name: str) -> Expression:
        """SBML's `rateOf`."""
        if name not in self._rates:
            self._rates[name] = self._of(name)
        return self._rates[name]

    def _id_varies(self, name: str) -> bool:
        if name not in self._varying:
            source = self._source
            # A rule that runs in a circle ends here, and is reported when it is filled in.
            self._varying[name] = True
            if name in source.rules:
                self._varying[name] = self.varies(source.rules[name])
            elif name in source.values:
                self._varying[name] = name in source.rate_rules or name in self._stepping
        return self._varying[name]

    def _of(self, name: str) -> Expression:
        source = self._source
        if name in source.rate_rules:
            return source.rate_rules[name]
        if name in source.rules:
            return self._derivative(source.rules[name])
        if name in source.reactions:
            return self._derivative(source.reactions[name].law)
        if name in source.species:
            volume = source.volume(name)
            dilution = _scaled(self._derivative(volume), Symbol(name))
            return over(plus(self.of_amount(name), negative(dilution)), volume)
        if rated := rated_id(name):
            return self._derivative(self.of(rated))
        return ONE if name == TIME.name else ZERO

    def _derivative(self, tree: Expression) -> Expression:
        if not isinstance(tree, Call):
            return self.of(tree.name) if isinstance(tree, Symbol) else ZERO
        if tree.op in _STEPWISE:
            return ZERO
        args, slopes = tree.args, [self._derivative(arg) for arg in tree.args]
        if all(slope == ZERO for slope in slopes):
            return ZERO
        if tree.op == "where":
            return call("where", args[0], *slopes[1:])
        moving = (i for i, slope in enumerate(slopes) if slope != ZERO)
        return plus(*(times(_partial(tree, i), slopes[i]) for i in moving))


_STEPWISE = ("floor", "ceil", "not", "and", "or", "lt", "le", "gt", "ge", "eq", "ne")


def _scaled(slope: Expression, factor: Expression) -> Expression:
    return ZERO if slope == ZERO else times(factor, slope)


def _partial(tree: Call, position: int) -> Expression:
    """The derivative of a call by one of its arguments."""
    x, others = tree.args[position], (*tree.args[:position], *tree.args[position + 1 :])
    match tree.op:
        case "add":
            return ONE
        case "neg":
            return Number(-1.0)
        case "mul":
            return times(*others)
        case "inv":
            return negative(over(tree, x))
        case "pow" if position == 0:
            return times(others[0], call("pow", x, plus(others[0], Number(-1.0))))
        case "pow":
            return times(tree, call("log", others[0]))
        case "exp":
            return tree
        case "log":
            return over(ONE, x)
        case "sqrt":
            return over(Number(0.5), tree)
        case "sin":
            return call("cos", x)
        case "cos":
            return negative(call("sin", x))
        case "tanh":
            return plus(ONE, negative(times(tree, tree)))
        case "abs":
            return call("where", call("lt", x, ZERO), Number(-1.0), ONE)
        case "min" | "max":
            earlier = (call("ne", rival, tree) for rival in tree.args[:position])
            return times(call("eq", x, tree), *earlier)
    raise unsupported(
        f"the rate of change of a formula with {tree.op}()", "Give the quantity a rate rule."
    )
