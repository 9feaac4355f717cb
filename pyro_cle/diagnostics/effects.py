"""Does the population's law give only values that a series can have?"""

from collections.abc import Iterator

from pyro_cle.diagnostics.base import Diagnostic, Review, warning
from pyro_cle.simulation.streams import derive_seed, generator_for

_NEW_SERIES, _MOST_LOST = 2000, 0.01


def about_links(review: Review) -> Iterator[Diagnostic]:
    """The likelihood gives an impossible value no weight, which cuts the law off unseen."""
    experiment, seed = review.fit.experiment, derive_seed(review.seed, "links")
    count = -(-_NEW_SERIES // experiment.shape[0])
    if not (experiment.random_effects and review.is_weighted) or review.budget.room < count:
        return
    theta = review.fit.prior.theta(review.population.resample(count, generator_for(seed)))
    numbers = experiment.drawn_numbers(theta, seed)
    for name, is_negative in experiment.out_of_range(numbers).items():
        if (share := float(is_negative.double().mean())) > _MOST_LOST:
            yield warning(
                "effects.link",
                f"The random effects make {name} negative in {share:.0%} of new series, whose "
                "predictions are NaN. Give an effect on a rate or an amount the link 'log'.",
                share,
            )
    names = [name for name in experiment.random_effects if name in experiment.measurement.names]
    if not names or experiment.snapshots:
        return
    review.budget.spend(count)
    states = experiment.states(numbers, experiment.grid(review.state.history[-1].step), seed)
    is_lost = experiment.measure(numbers, states, seed).isnan() & states[..., :1].isfinite()
    is_lost = (is_lost[:, :, 0] & ~review.fit.data.isnan().cpu()).flatten(2).any(2)
    if (share := float(is_lost.double().mean())) > _MOST_LOST:
        yield warning(
            "effects.link",
            f"In {share:.0%} of new series, the random effect on {' or '.join(names)} gives a "
            "value that the observation model cannot take, such as a probability above 1, and "
            "their predictions are NaN. Give a probability Effect(spread, link='logit').",
            share,
        )
