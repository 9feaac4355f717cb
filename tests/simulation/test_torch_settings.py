"""Settings that a user's program has for its other work leave simulations as they are."""

from contextlib import contextmanager

import pytest
import torch

from pyro_cle import CLE, Event, Input, Reaction, Simulator, Variable
from pyro_cle.plugins import Gaussian


@contextmanager
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def build(step=0.5):
    model = CLE(
        {"A": 100},
        {"k": 0.5},
        [Reaction("A ->", rate="k * rain * V * (mod(t, 1) < 0.5)", name="loss")],
        variables={"V": Variable(1, "0.1 * V")},
        inputs={"rain": Input([0, 2], [1, 2])},
        events=[Event(1, {"A": "A + 5"})],
    )
    options = {"conditions": [{}, {"A": 50}], "random_effects": {"k": 0.1}, "step": step}
    return Simulator(model, [1, 2], Gaussian("change(loss)", 1.0), ["k"], **options)


THETA = torch.tensor([[0.5], [0.25]])


@pytest.mark.parametrize("setting", [float64_by_default, torch.inference_mode])
def test_a_simulator_built_and_run_under_a_setting_gives_the_same_data(setting):
    with setting():
        simulator = build()
        found = simulator(THETA, seed=0)
    torch.testing.assert_close(found, build()(THETA, seed=0))
    theta = THETA.clone().requires_grad_()
    simulator(theta, seed=0).sum().backward()
    assert (theta.grad > 0).all()


def test_a_default_device_does_not_draw_a_simulation_away_from_its_model():
    simulator = build(step=None)
    with torch.device("meta"):
        found = simulator(THETA, seed=0)
    assert torch.equal(found, build(step=None)(THETA, seed=0))
