"""A whole SBML model as the arguments of `CLE`."""

from typing import Any

from pyro_cle.formats.sbml.events import watched_events
from pyro_cle.formats.sbml.reactions import counted_species, translate_reactions
from pyro_cle.formats.sbml.source import Source
from pyro_cle.formats.sbml.symbols import Symbols
from pyro_cle.formats.sbml.timed_events import NotTimedError, switched_ids, timed_events
from pyro_cle.formats.sbml.trees import times
from pyro_cle.formats.sbml.units import Scales
from pyro_cle.model.expression import ONE, ZERO, Expression, Number
from pyro_cle.model.quantities import Variable
from pyro_cle.model.reaction import Event


def with_events(source: Source, scales: Scales) -> tuple[Symbols, list[Event]]:
    """Events at set times where all of them are, and watched ones otherwise."""
    try:
        symbols = Symbols(source, scales, switched_ids(source))
        return symbols, timed_events(symbols)
    except NotTimedError:
        symbols = Symbols(source, scales)
        return symbols, watched_events(symbols)


def model_arguments(
    symbols: Symbols, events: list[Event], noisy: bool = True, pace: Expression = ONE
) -> dict[str, Any]:
    """Unless `noisy`, the model is its rate equations alone, and every species a variable.

    `pace` is a factor of every rate.
    """
    pace = symbols.formula(pace, "the pace of time")
    counted = counted_species(symbols) if noisy else []
    reactions = translate_reactions(symbols, set(counted), pace)
    initial = {name: symbols.write(tree) for name, tree in symbols.initial.items()}
    species = {symbols.names[name]: initial.pop(symbols.names[name]) for name in counted}
    rates = {
        own: symbols.write(times(pace, rate))
        for name, own in symbols.names.items()
        if own in initial and (rate := _rate(name, symbols)) != ZERO
    }
    variables = {name: Variable(start, rates.get(name)) for name, start in initial.items()}
    if not species and not variables:
        # A model needs some state, even if all that it has are formulas of the time.
        variables[symbols.fresh("elapsed")] = Variable(0.0, 1.0)
    return {
        "species": species,
        "parameters": symbols.parameters,
        "reactions": reactions,
        "fixed": [symbols.names[name] for name in counted if symbols.source.species[name].is_fixed],
        "definitions": {name: symbols.write(tree) for name, tree in symbols.definitions.items()},
        "events": events,
        "variables": variables,
    }


def _rate(name: str, symbols: Symbols) -> Expression:
    where = f"the rate of {name}"
    if name not in symbols.source.species:
        return symbols.formula(symbols.changes.of(name), where)
    rate = symbols.formula(symbols.changes.of_amount(name), where)
    return ZERO if rate == ZERO else times(Number(symbols.scales.species[name]), rate)
