import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from pyro_cle import CLE, Event, Input, Reaction, Simulator, Variable
from pyro_cle.likelihood.master.likelihood import master_likelihood
from pyro_cle.likelihood.protocol import Unsuitable
from pyro_cle.plugins import Exact, Gaussian, Poisson
from pyro_cle.simulation.simulator import bind

METER = SimpleNamespace(threads=1, room=math.inf, spend=lambda *_: None)
BIRTH_DEATH = [Reaction("-> X", rate="a", name="birth"), Reaction("X ->", rate="b", name="death")]


def around(centre, count=32, sd=0.2):
    noise = torch.randn(count, len(centre), generator=torch.Generator().manual_seed(0))
    return torch.tensor(centre, dtype=torch.float64) * (sd * noise.double()).exp()


def likelihood_of(model, times, observation, data, theta, unknowns=("a", "b"), **options):
    simulator = Simulator(model, times, observation, list(unknowns), "gillespie", **options)
    return master_likelihood(*bind(simulator, np.array(data, float)), theta)


def birth_death(start=0, reactions=BIRTH_DEATH, **options):
    return CLE({"X": start}, {"a": 1, "b": 1}, reactions, **options)


def step_of(births, deaths, t, size=80):
    n = np.arange(size)
    rates = np.diag(births * np.ones(size)[:-1] if np.isscalar(births) else births[:-1], 1)
    rates += np.diag(deaths * n[1:], -1)
    return linalg.expm(t * (rates - np.diag(rates.sum(1))))


def forward(start, steps, densities):
    """Each row's log density, and the laws given all rows."""
    law, terms, filtered = np.eye(len(steps[0]))[start], [], []
    for step, density in zip(steps, densities, strict=True):
        law = law @ step * density
        terms.append(math.log(law.sum()))
        filtered.append(law := law / law.sum())
    later, smoothed = np.ones_like(law), []
    for law, step, density in zip(filtered[::-1], steps[::-1], densities[::-1], strict=True):
        smoothed.insert(0, law * later / (law @ later))
        later = step @ (density * later)
    return np.array(terms), np.array(smoothed)


def outbreak(people, counts):
    reactions = [
        Reaction("S -> I", propensity=f"a * S * I / {people}"),
        Reaction("I -> R", rate="b", name="removal"),
    ]
    model = CLE({"S": people - 2, "I": 2, "R": 0}, {"a": 1, "b": 1}, reactions)
    return model, np.arange(1, len(counts) + 1), Exact("change(removal)"), np.c_[counts]


def outbreak_by_matrices(people, counts, a, b):
    states = [(s, i) for s in range(people - 1) for i in range(people + 1 - s)]
    rates = np.zeros((len(states),) * 2)
    for k, (s, i) in enumerate(states):
        if i:
            rates[k, states.index((s, i - 1))] = b * i
        if i and s:
            rates[k, states.index((s - 1, i + 1))] = a * s * i / people
    step = linalg.expm(rates - np.diag(rates.sum(1)))
    hits = [np.array([people - s - i == r for s, i in states]) for r in np.cumsum(counts)]
    return *forward(states.index((people - 2, 2)), [step] * len(counts), hits), np.array(states)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 2), min_size=1, max_size=5), st.floats(0.3, 4), st.floats(0.2, 2))
def test_an_outbreak_has_the_likelihood_of_the_matrix_exponential(counts, a, b):
    theta = torch.tensor([[a, b]], dtype=torch.float64)
    likelihood = likelihood_of(*outbreak(12, counts), around([a, b]))
    terms, *_ = outbreak_by_matrices(12, counts, a, b)
    assert float(likelihood(theta).log_likelihood) == pytest.approx(terms.sum(), abs=1e-7)


def test_paths_densities_and_predictions_are_those_of_the_matrices(monkeypatch):
    monkeypatch.setattr("pyro_cle.likelihood.master.likelihood.CHEAP", 0)
    counts, theta = [0, 2, 0, 0, 0, 3, 1, 0], torch.tensor([[1.2, 0.5]], dtype=torch.float64)
    terms, smoothed, states = outbreak_by_matrices(25, counts, 1.2, 0.5)
    draws = around([1.2, 0.5])
    likelihood = likelihood_of(*outbreak(25, counts), draws).adapt(draws, 0, METER)
    assert likelihood.focus.draws is not None and likelihood.accuracy.evidence_error < 1e-3
    numbers, paths = likelihood.hidden(theta.expand(2000, -1), torch.arange(2000))
    assert (paths[:, 0, :, 2] == torch.tensor(counts).cumsum(0)).all()
    mean = smoothed @ states[:, 1]
    error = np.sqrt((smoothed @ states[:, 1] ** 2 - mean**2) / 2000)
    assert (abs(paths[:, 0, :, 1].mean(0).numpy() - mean) < 4 * error).all()
    assert (likelihood.hidden(theta, torch.tensor([7])).paths == paths[7]).all()
    one = {name: values[:1] for name, values in numbers.items()}
    np.testing.assert_allclose(likelihood.log_densities(one, 0)[0, 0], terms, atol=1e-4)
    hits = likelihood.predicted(one, 4000, 0)[0, 0, :, :, 3] == torch.tensor(counts)
    chance = np.exp(terms)
    assert (abs(hits.double().mean(0).numpy() - chance) < 4 * np.sqrt(chance / 4000)).all()


def test_a_minute_chance_keeps_its_digits():
    model = CLE({"X": 0}, {"a": 1}, [Reaction("-> X", rate="a")])
    likelihood = likelihood_of(model, [1], Exact("X"), [[40]], around([40.0]), ["a"])
    rates = torch.tensor([[0.01], [40.0], [400.0]], dtype=torch.float64)
    expected = stats.poisson.logpmf(40, rates[:, 0])
    np.testing.assert_allclose(likelihood(rates).log_likelihood, expected, atol=1e-8)


def test_noise_of_unknown_size_gaps_conditions_and_derivatives():
    data = np.array([[3.1, np.nan, 6.5, 4.0], [1.0, 12.2, 9.0, np.nan]])[..., None]
    draws, times = around([5.0, 1.0, 1.5]), [0.5, 1.0, 2.0, 2.5]
    reactions = [Reaction("-> X", rate="a * dose"), BIRTH_DEATH[1]]
    model = CLE({"X": 2}, {"a": 1, "b": 1, "dose": 1}, reactions)
    conditions = [{}, {"dose": 2, "X": 0}]
    likelihood = likelihood_of(
        model, times, Gaussian("X", "sd"), data, draws, ["a", "b", "sd"], conditions=conditions
    )

    def expected(a, b, sd):
        total = 0.0
        for start, dose, rows in zip((2, 0), (1, 2), data, strict=True):
            steps = [step_of(a * dose, b, t) for t in np.diff([0, *times])]
            densities = np.nan_to_num(stats.norm.pdf(rows, np.arange(80), sd), nan=1.0)
            total += forward(start, steps, densities)[0].sum()
        return total

    found, at = likelihood.derivatives(draws[:1]), draws[0].numpy()
    assert float(found.log_likelihood) == pytest.approx(expected(*at), abs=1e-6)
    slopes = [(expected(*at + by) - expected(*at - by)) / 2e-5 for by in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(found.gradient[0], slopes, rtol=1e-4, atol=1e-5)
    assert torch.linalg.eigvalsh(found.information).min() > -1e-9


def test_events_switches_inputs_and_a_rate_that_is_no_product():
    reactions = [
        Reaction("-> X", propensity="level * light / (1 + X / a)"),
        Reaction("X ->", rate="where(t < 0.5, 2, 1)"),
    ]
    model = birth_death(
        3,
        reactions,
        events=[Event(1.5, {"X": "binomial(X, b) + 1", "level": "level * b"})],
        variables={"level": Variable("2 * a")},
        inputs={"light": Input([0, 1, 3], [1, 2, 2], hold=True)},
    )
    draws, data, n = around([4.0, 0.5]), [4, 2, 5], np.arange(80)
    likelihood = likelihood_of(model, [1, 1.5, 3], Poisson("X + 1"), np.c_[data], draws)
    a, b = draws[0].tolist()
    births = 2 * a / (1 + n / a)
    steps = [
        step_of(births, 2, 0.5) @ step_of(births, 1, 0.5),
        step_of(2 * births, 1, 0.5) @ stats.binom.pmf(n - 1, n[:, None], b),
        step_of(2 * births * b, 1, 1.5),
    ]
    terms, _ = forward(3, steps, [stats.poisson.pmf(y, n + 1) for y in data])
    assert float(likelihood(draws[:1]).log_likelihood) == pytest.approx(terms.sum(), abs=1e-6)
    levels = likelihood.hidden(draws[:1], torch.tensor([0])).paths[0, 0, :, 1]
    np.testing.assert_allclose(levels, [2 * a, 2 * a * b, 2 * a * b])


@pytest.mark.parametrize(
    ("observed", "events", "data"),
    [
        ("X", [Event("X >= 4", {"X": 0})], [1, 2]),
        ("change(X)", [], [2, 0]),
        ("change(death, 1.5)", [], [1, 2]),
        ("birth", [Event(0.5, {"X": "X + 1"}, every=1)], [2, 5]),
    ],
)
def test_the_chance_of_exact_data_is_their_share_of_simulations(observed, events, data):
    model, theta = birth_death(events=events), torch.tensor([[3.0, 1.0]], dtype=torch.float64)
    likelihood = likelihood_of(model, [1, 2], Exact(observed), np.c_[data], around([3.0, 1.0]))
    simulated = likelihood.equation.experiment.simulate(theta.expand(100_000, -1), math.inf, 0)
    share = (simulated.flatten(1) == torch.tensor(data)).all(1).double().mean()
    chance = likelihood(theta).log_likelihood.exp()
    assert abs(share - chance) < 4 * (chance / 100_000).sqrt()


def test_the_caps_grow_until_the_bound_on_the_error_is_small():
    data, posterior = np.c_[[3, 5, 4]], around([45.0, 1.0], sd=0.05)
    small = likelihood_of(birth_death(), [1, 2, 3], Poisson("sqrt(X)"), data, around([2.0, 1.0]))
    densities = stats.poisson.pmf(data, np.sqrt(np.arange(150)))
    right = forward(0, [step_of(*posterior[0].tolist(), 1, 150)] * 3, densities)[0].sum()
    wide = small.truncation.solve(posterior[:1], small.equation.wide)
    first = forward(0, [step_of(*posterior[0].tolist(), 1, 150)], densities[:1])[0][0]
    assert wide.terms.sum() + 1 < right and 0 < first - wide.terms[0, 0] < wide.errors[0, 0]
    grown = small.adapt(posterior, 0, METER)
    assert grown.attributes["truncation_bound"] < 0.01
    assert float(grown(posterior[:1]).log_likelihood) == pytest.approx(right, abs=0.003)
    for copy in (small.restored(grown.stored()), pickle.loads(pickle.dumps(grown))):
        assert torch.equal(copy(posterior).log_likelihood, grown(posterior).log_likelihood)


def test_wild_values_cost_little_and_do_not_disturb_the_others():
    draws = around([1.2, 0.5], 40)
    likelihood = likelihood_of(*outbreak(25, [0, 2, 1, 3]), draws)
    wild = [[1e12, 1], [1, 1e300], [-1, 1], [math.nan, 1], [math.inf, 1], [0, 0]]
    values, work = likelihood(torch.cat([torch.tensor(wild, dtype=torch.float64), draws]))
    assert (values[:6] == -math.inf).all() and work < 2 * likelihood(draws).work
    assert torch.equal(values[6:9], likelihood(draws[:3]).log_likelihood)
    with pytest.raises(Unsuitable, match="too long"):
        likelihood.adapt(1e9 * draws, 0, METER)


@pytest.mark.parametrize(
    ("model", "datum", "centre"),
    [
        (birth_death(), 1e6, 1e6),
        (birth_death("a"), 3, 3.0),
        (birth_death(events=[Event("a", {"X": 0})]), 3, 3.0),
        (birth_death(variables={"V": Variable(1.0, rate="V")}), 3, 3.0),
    ],
)
def test_what_it_cannot_do_is_left_to_the_filter(model, datum, centre):
    assert likelihood_of(model, [1], Poisson("X"), [[datum]], around([centre, 1.0])) is None
