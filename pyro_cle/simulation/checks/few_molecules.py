"""Noticing that the Langevin equation is itself the error, which no smaller step can show.

Its means and variances are the jump process's while all rates are linear, and close to them while
all amounts are large. Elsewhere the two are simulated and compared.
"""

import math

import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.model.expression import names_in
from pyro_cle.model.rates import structure_of
from pyro_cle.simulation.checks.trial import Finding, Trial
from pyro_cle.simulation.steps.pilot import Pilot

# In events of the reaction that moves a species most: a scarce amount, and a very few.
_SCARCE, _VERY_FEW = 10.0, 3.0
# In sd, beyond sampling error.
_FAR_OFF = 0.12
_LEAST_PATHS, _MOST_PATHS = 48, 4096
# The work of an event, against that of a step.
_EVENT_WORK = 0.5
# The events after which a path is given up. Few values, since each needs a kernel of its own.
_EVENT_LIMITS = (2**16, 2**20)
# A molecule that changes state more often than this between two data is seen only on average.
_AVERAGED = 10.0
# The events that take as long as "tau_leap" does for one reaction, over a step that resolves it.
_EVENTS_A_LEAP = 4.0


def remedy(pilot: Pilot) -> str:
    """The quicker of the integrators in whole numbers that can simulate the network."""
    structure, reactions = structure_of(pilot.network), range(len(pilot.network.propensities))
    leaping = _EVENTS_A_LEAP * len(reactions) * pilot.span / pilot.resolving(pilot.course.rates)
    choice = "'gillespie'"
    if pilot.network.rate_noises or any(structure.rate(j).varies_in_time for j in reactions):
        choice = "'tau_leap'"
    elif float(pilot.course.events.mean()) > leaping:
        choice = "'tau_leap' with no step (here it is quicker than 'gillespie')"
    return f"Use integrator={choice}, or a larger system_size if amounts are not yet in molecules."


def about_few_molecules(trial: Trial, step: float, work: float) -> str:
    pilot = trial.pilot
    if not pilot.moving_species or pilot.compiled is None:
        return ""
    counts, nonlinear = _counts(pilot), _nonlinear_species(pilot)
    typical = counts.quantile(0.25, 2, interpolation="lower")
    # A product that starts from nothing is not scarce for that.
    typical[0] = typical[0].where(typical[0] > 0, math.inf)
    scarce = (typical.amin(0) < _SCARCE) & (counts.amax((0, 2)) > 0)
    if not nonlinear or not scarce.any():
        return ""
    # Of each species: the most that it comes to on any path, and on average.
    most = dict(zip(pilot.moving_species, counts.amax((0, 2)).tolist(), strict=True))
    peaks = dict(zip(pilot.moving_species, counts.mean(2).amax(0).tolist(), strict=True))
    names = [name for name, flag in zip(peaks, scarce, strict=True) if flag]
    culprit = min(names, key=lambda name: (name not in nonlinear, most[name]))

    shortage, measured = _shortage(pilot, culprit), _against_jumps(trial, step, work)
    if measured is not None and measured[0].size > _FAR_OFF:
        finding, is_the_step = measured
        evidence = f"{finding.found}, but {finding.reference} when every reaction is simulated."
        if is_the_step:
            return f"The step {step:.3g} is too coarse: {evidence} Set step={step / 4:.2g}."
        return f"{shortage} for the Langevin equation: {evidence} {remedy(pilot)}"
    # One or two copies, as of a gene, leave errors of a tenth that a trial is too small to see.
    if culprit in nonlinear and (peaks if measured is None else most)[culprit] < _VERY_FEW:
        return (
            f"{shortage} for the Langevin equation to be trusted, since rates depend on it in a "
            f"nonlinear way. {remedy(pilot)}"
        )
    return ""


def _against_jumps(trial: Trial, step: float, work: float) -> tuple[Finding, bool] | None:
    """Also whether a shorter step mends it. None if the jump process is too slow, or refuses."""
    pilot, grid = trial.pilot, trial.grid(step)
    # The kernel's lanes wait for the busiest of their paths.
    events = float(pilot.course.events.max())
    cost = (grid.steps + _EVENT_WORK * events) * pilot.size
    count = int(min(work / (cost * trial.paths_a_draw), _MOST_PATHS))
    if count < _LEAST_PATHS:
        return None
    # A path may run away although none of the pilot's did.
    limit = next((most for most in _EVENT_LIMITS if most > 2 * events), _EVENT_LIMITS[-1])
    gillespie = registry.find("integrators", "gillespie")(max_leaps=limit)
    if (exact := pilot.engine_for(gillespie)) is None:
        return None
    jumps = trial.sample(trial.grid(math.inf, exact), count, 6, exact)
    finding = trial.compare(trial.sample(grid, count, 5), jumps)
    if finding.size <= _FAR_OFF:
        return finding, False
    finer = trial.compare(trial.sample(grid.halved().halved(), count, 7), jumps)
    return finding, finer.size < finding.size / 3


def about_single_molecules(trial: Trial) -> str:
    """A likelihood needs the shape of a path too, and a slow switch has no diffusion's shape."""
    pilot, structure = trial.pilot, structure_of(trial.pilot.network)
    amounts, rates, _ = pilot.course
    spacing = pilot.span / len(trial.times)
    conserved = {i for group in structure.conserved_totals() for law in group for i in law}
    for j, changes in enumerate(structure.stoichiometry):
        for i in sorted(structure.rate(j).species & conserved):
            is_slow = float(rates[:, i].median()) * spacing < _AVERAGED
            if not changes[i] and 0 < amounts[:, i].max() < _VERY_FEW and is_slow:
                return (
                    f"{pilot.network.species[i]} has too few molecules for the Langevin equation, "
                    f"which blurs how they switch {structure.rate(j).label} on and off. "
                    + remedy(pilot)
                )
    return ""


def _counts(pilot: Pilot) -> Tensor:
    """`(time, moving species, path)`: amounts, in units of each one's largest jump."""
    moving = list(pilot.moving_species.values())
    amounts = pilot.course.amounts[:, moving]
    jumps = amounts.new_tensor(pilot.network.stoichiometry)[:, moving].abs().amax(0)
    return (amounts / jumps[:, None]).clamp(max=1e30)


def _nonlinear_species(pilot: Pilot) -> set[str]:
    """The moving species on which a rate, a variable or an event depends other than linearly."""
    network, dynamics = pilot.network, pilot.process.dynamics
    structure, moving = structure_of(network), set(pilot.moving_species.values())
    found = set()
    for j in range(len(network.propensities)):
        for i in structure.rate(j).species & moving:
            divided = structure.rate_per_molecule(j, i)
            if divided is None or divided.species & moving:
                found.add(network.species[i])
    trees = [*dynamics.thresholds, *(part for own in dynamics.motions.values() for part in own)]
    found |= {name for tree in trees for name in names_in(tree)}
    return found & pilot.moving_species.keys()


def _shortage(pilot: Pilot, name: str) -> str:
    start = float(torch.median(pilot.state[pilot.moving_species[name]]))
    if 0 < start < 1:
        return f"{name}, which starts at {start:.2g}, has too few molecules"
    return f"{name} has too few molecules"
