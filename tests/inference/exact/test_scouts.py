import pytest
import torch
from torch.distributions import Uniform

from pyro_cle import ABCSMCDC, Simulator, models
from pyro_cle.inference.exact import rounds
from pyro_cle.plugins import Gaussian, Gillespie

PRIOR = {"theta1": Uniform(0.0, 1.0), "theta2": Uniform(0.0, 0.05), "theta3": Uniform(0.0, 1.0)}
SETTINGS = (models.lotka_volterra(), range(1, 51), Gaussian(["prey", "predator"], 10.0), [*PRIOR])


class Decided(Exception):
    pass


def second_search(monkeypatch, data, seed):
    """The plan that the scouts ask for. The search itself would take a minute."""
    decide = rounds.plan_to_search_again

    def stop(*arguments):
        raise Decided(decide(*arguments))

    with monkeypatch.context() as patch, pytest.raises(Decided) as decided:
        patch.setattr(rounds, "plan_to_search_again", stop)
        ABCSMCDC(Simulator(*SETTINGS), PRIOR, show_progress_bars=False)(data, seed=seed)
    return decided.value.args[0]


# Only a scout that differs from the found answer in one unknown finds the last.
@pytest.mark.parametrize(("data_set", "seed"), [(0, 0), (1, 1), (2, 2), (6, 0)])
def test_scouts_find_predators_that_died_out_before_the_prey_grew(monkeypatch, data_set, seed):
    """The Kalman pass keeps a trace of them, so it concludes that they hardly hunt."""
    simulator = Simulator(*SETTINGS, Gillespie(max_leaps=100_000))
    paths = simulator(torch.tensor([[0.15, 0.003, 0.9]] * 32), seed=0)
    data = paths[paths[:, -1, 0] > 1e5][data_set]
    assert second_search(monkeypatch, data, seed).sweeps == 0


@pytest.mark.parametrize("seed", range(2))
def test_scouts_ask_for_nothing_where_both_species_cycle(monkeypatch, seed):
    data = Simulator(*SETTINGS)(torch.tensor([0.5, 0.0025, 0.3]), seed=seed)
    assert second_search(monkeypatch, data, seed) is None
