import warnings
from dataclasses import replace

import pytest
import torch

from pyro_cle import CLE, Event, Reaction, models
from pyro_cle.model.module import checked_numbers, network_of
from pyro_cle.plugins import ODE, EulerMaruyama, Gillespie, LieTrotter, Strang
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.kernel import driver as kernel_driver

BUILT_IN = [
    *(scheme(flow) for scheme in (Strang, LieTrotter) for flow in ("moment", "lamperti")),
    *(EulerMaruyama(), EulerMaruyama("reflect"), ODE(), Gillespie()),
]


@pytest.fixture(scope="module")
def mixed():
    """A total, a dimer, a Hill term, a switch, an event, and species that start at zero."""
    return CLE(
        {"A": 30, "D": 0, "C": 0},
        {"k": 0.02, "n": 2.5},
        [
            Reaction("2 A -> D", rate="k"),
            Reaction("D -> 2 A", rate=0.5),
            Reaction("-> C", propensity="where(t < 0.25, 2, 9) / (1 + (D / 5)^n)"),
            Reaction("C ->", rate=1),
        ],
        events=[Event(0.3, {"A": "A + 10"})],
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-4)])
@pytest.mark.parametrize("scheme", BUILT_IN, ids=repr)
def test_the_drivers_agree(mixed, scheme, dtype, tolerance):
    options = {"num_paths": 100, "integrator": scheme, "step": 0.1, "seed": 3}
    compiled, eager = (
        mixed.to(dtype)([0, 0.2, 0.6], driver=driver, **options) for driver in ("kernel", "torch")
    )
    assert compiled.dtype == dtype
    # The normals are float32 in both precisions, and differ between drivers in their last digit.
    torch.testing.assert_close(compiled, eager, atol=tolerance, rtol=0)


def prepare(model, count, integrator="strang", driver="auto", **parameters):
    engine = Engine(network_of(model), integrator, driver)
    state, values = engine.stack(checked_numbers(model, parameters), count)
    return engine, state, values, engine.grid([0.5, 1.0, 2.0], 0.1, {})


@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
def test_paths_do_not_depend_on_threads_or_chunks(integrator, monkeypatch):
    # Some of these pass the range of float32, and run again in float64.
    prey = torch.logspace(0, 5.2 if integrator == "strang" else 2, 301)
    engine, state, values, grid = prepare(models.lotka_volterra(), 301, integrator, prey=prey)
    whole = engine.run(state, values, grid, 7)
    chunks = [
        engine.run(state[:, first:last], values[:, first:last], grid, 7, first_path=first)
        for first, last in ((0, 1), (1, 130), (130, 301))
    ]
    assert torch.equal(torch.cat(chunks, 2), whole)
    monkeypatch.setattr(kernel_driver, "_MOST_TASK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(engine.run(state, values, grid, 7), whole)


def test_a_run_can_be_resumed_at_each_reported_time():
    engine, state, values, grid = prepare(models.lotka_volterra(), 20)
    whole = engine.run(state, values, grid, 7)
    for interval, expected in zip(grid.intervals(), whole, strict=True):
        (state,) = engine.run(state, values, interval, 7)
        assert torch.equal(state, expected)


def test_segments_end_at_every_time_event_and_switch(mixed):
    grid = Engine(network_of(mixed), "strang").grid([0.1 + 0.2, 1.0], 0.1, {})
    assert [(s.end, s.steps, s.arrives) for s in grid.segments] == [
        (0, 0, 1),
        (0.25, 3, 0),
        (0.1 + 0.2, 1, 1),
        (1, 7, 0),
    ]
    assert grid.reported == (2, 3)
    assert grid.halved().steps == 22


def test_a_parameter_too_small_for_float32_still_counts():
    model = CLE({"X": 0}, {"k": 1e-50, "V": 1e25}, [Reaction("-> X", propensity="k * V * V")])
    assert model([2], integrator="ode", step=1, driver="torch").item() == pytest.approx(2)


class Halving:
    def step(self, system, state, t, h, noise):
        return [x / 2 for x in state]


class Branching:
    def step(self, system, state, t, h, noise):
        return [x / 2 if x.min() > 0 else x for x in state]


class Reducing:
    def step(self, system, state, t, h, noise):
        return [x - x.mean() / 2 for x in state]


def test_a_third_party_step_is_compiled():
    model = models.lotka_volterra()
    assert model([2], integrator=Halving(), step=1, driver="kernel").tolist() == [[[25, 25]]]


@pytest.mark.parametrize(("scheme", "reason"), [(Branching, "control flow"), (Reducing, "'mean'")])
def test_an_untraceable_step_runs_on_torch_with_one_warning(scheme, reason):
    model = models.lotka_volterra()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert model([2], integrator=scheme(), step=1).tolist() == [[[25, 25]]]
    (warning,) = caught
    assert scheme.__name__ in str(warning.message) and reason in str(warning.message)
    with pytest.raises(ValueError, match="Use driver='torch'"):
        model([2], integrator=scheme(), step=1, driver="kernel")


@pytest.mark.filterwarnings("error")
def test_a_broken_step_raises_its_own_error():
    class Short:
        def step(self, system, state, t, h, noise):
            return state[:1]

    with pytest.raises(ValueError, match="Short returned 1 tensors for 2 species"):
        models.lotka_volterra()([1], integrator=Short(), step=1)


def test_segments_after_the_last_report_are_not_written():
    engine, state, values, grid = prepare(models.lotka_volterra(), 20)
    first = engine.run(state, values, replace(grid, reported=grid.reported[:1]), 7)
    assert torch.equal(first, engine.run(state, values, grid, 7)[:1])
