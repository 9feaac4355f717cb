import pytest
import torch
from scipy import stats

from pyro_cle import CLE, Reaction, Simulator
from pyro_cle.plugins import Exact

TIMES, COUNT = [1.0, 2, 3, 4, 6, 9], 2000


def pulse(**options):
    """All set out together, within a few thousandths of a unit of time."""
    leaving = Reaction("A -> B", rate="k", delay="tau", stages=3, name="arrival")
    return CLE({"A": 0, "B": 0}, {"k": 1, "tau": 3}, [leaving], **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "integrator", ["strang", "lie_trotter", "euler_maruyama", "tau_leap", "gillespie", "ode"]
)
def test_arrivals_have_the_gamma_law(integrator):
    """Each waits a time of rate 1 and then three stages of rate 1: a gamma time of shape 4."""
    paths = pulse()(TIMES, {"A": COUNT}, num_paths=400, integrator=integrator, step=0.005, seed=0)
    arrived, share = paths[..., 1].double(), torch.tensor(stats.gamma(4).cdf(TIMES))
    sd = (COUNT * share * (1 - share)).sqrt()
    # A step of first order is late by about a step a stage.
    allowed = 4 * sd / 20 + COUNT * 0.25 * 4 * 0.005 * (integrator not in ("gillespie", "ode"))
    assert ((arrived.mean(0) - COUNT * share).abs() < allowed).all()
    if integrator != "ode":
        assert ((arrived.std(0) / sd - 1).abs() < 4 / 800**0.5).all()


def test_the_name_counts_arrivals_and_pending_those_on_their_way():
    reaction = Reaction("A[w] ->", rate=0, delay=2, stages=2, pending="n[w]", name="out[w]")
    model = CLE({"A[w]": 5}, {"n[w]": [100, 40]}, [reaction], indices={"w": ["x", "y"]})
    columns = Exact(["out[x]", "sum(pending(out[w]), w)"])
    data = Simulator(model, [0, 1], columns, ["n[x]"], "ode")(torch.tensor([100.0]))
    left = (stats.gamma(1).sf(1) + stats.gamma(2).sf(1)) / 2
    assert data.tolist() == [[0, 140], pytest.approx([100 * (1 - left), 140 * left], rel=1e-4)]


def test_stages_are_hidden_unless_asked_for():
    assert pulse().species_names == ["A", "B"]
    shown = pulse(show_stages=True)
    assert shown.species_names[2:] == ["arrival_stage1", "arrival_stage2", "arrival_stage3"]
    paths = shown([2.0], {"A": 10}, integrator="ode")
    assert torch.equal(paths[..., :2], pulse()([2.0], {"A": 10}, integrator="ode"))
    assert float(shown.evaluate("A + pending(arrival) + B", paths, [2])) == pytest.approx(10)
    with pytest.raises(ValueError, match="show_stages=True"):
        pulse().evaluate("pending(arrival)", paths[..., :2], [2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 2}, "needs stages="),
        ({"delay": 2, "stages": 2.5}, "whole number"),
        ({"delay": -1, "stages": 2}, "must be positive"),
        ({"stages": 2}, "no delay="),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        Reaction("A -> B", rate=1, **options)
