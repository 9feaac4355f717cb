import math
import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_cle import CLE, Event, Reaction, models
from pyro_cle.model.conservation import conservation_laws
from pyro_cle.model.module import network_of
from pyro_cle.model.rates import structure_of
from pyro_cle.plugins._splitting_plan import independent_blocks
from pyro_cle.plugins._totals import bounding_laws


def build(**changes):
    plain = {
        "species": {"A": 5, "B": 2},
        "parameters": {"rate": 2.0},
        "reactions": [Reaction("A -> B", rate="rate")],
    }
    return CLE(**plain | changes)


@pytest.mark.parametrize(
    ("equation", "changes", "propensity"),
    [
        ("A + B -> 2 B", (-1, 1), 10),
        ("2A --> B", (-2, 1), 10),
        ("A + A → 0", (-2, 0), 10),
        ("3 * A + 2 B -> ∅", (-3, -2), 10),
        ("-> 1.5 A", (1.5, 0), 1),
        ("B -> B + A", (1, 0), 2),
        ("4 B -> A", (1, -4), 0),
    ],
)
def test_mass_action_counts_the_ways_to_choose_reactants(equation, changes, propensity):
    model = build(reactions=[Reaction(equation, rate="rate")])
    assert network_of(model).stoichiometry == (changes,)
    assert model.propensities().tolist() == [2 * propensity]


@pytest.mark.parametrize(
    ("equation", "law", "message"),
    [
        ("A -> B", {}, "exactly one of rate="),
        ("A -> B", {"rate": 1, "propensity": "A"}, "exactly one of rate="),
        ("A -> B", {"rate": -1}, "'A -> B' has the rate -1"),
        ("A -> B", {"rate": math.nan}, "has the rate nan"),
        ("A -> B", {"propensity": "-2", "name": "leak"}, "leak ('A -> B') has the rate -2"),
        ("A <-> B", {"rate": 1}, "is reversible"),
        ("A = B", {"rate": 1}, "needs one arrow"),
        ("A -> B -> C", {"rate": 1}, "needs one arrow"),
        ("->", {"rate": 1}, "names no species"),
        ("A B -> C", {"rate": 1}, "Cannot read 'A B'"),
        ("A + -> C", {"rate": 1}, "Cannot read ''"),
        ("0.5 A ->", {"rate": 1}, "has 0.5 A"),
        ("21 A ->", {"rate": 1}, "has 21 A"),
    ],
)
def test_a_malformed_reaction_is_named(equation, law, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        Reaction(equation, **law)


DOUBLING = {"d0": "A"} | {f"d{k + 1}": f"d{k} + d{k}" for k in range(20)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reactions": [Reaction("A ->", rate="rte")]}, "'A ->'. Did you mean 'rate'?"),
        ({"reactions": [Reaction("a ->", rate=1)]}, "Did you mean 'A'?"),
        ({"species": {}}, "at least one species or variable"),
        ({"reactions": [Reaction("A ->", rate=1)] * 5001}, "over the limit of 1000 and 5000"),
        ({"reactions": [Reaction("A ->", propensity="A * (B - 3)")]}, "is -5 at time 0 (A = 5"),
        ({"reactions": [Reaction("A ->", propensity="A / (B - 2)")]}, "is inf at time 0"),
        ({"species": {"A": -1, "B": 0}}, "initial amount of A is negative (-1)"),
        ({"species": {"A": "-rate", "B": 0}}, "initial amount of A is negative (-2)"),
        ({"species": {"A": "B", "B": 0}}, "appear in the initial amount of A, not 'B'"),
        ({"species": {"A": 1, "B": 0, "2x": 1}}, "'2x' cannot name a species"),
        ({"parameters": {"rate": 1, "not": 1}}, "'not' cannot name a parameter"),
        ({"parameters": {"rate": -1}}, "rate is negative (-1). It is a rate of reaction 'A -> B'"),
        ({"parameters": {"rate": math.inf}}, "rate is NaN or infinite"),
        ({"parameters": {"rate": 1, "A": 1}}, "'A' names both a species and a parameter"),
        ({"fixed": ["C"]}, "Unknown name 'C' in the species of fixed"),
        ({"definitions": {"u": "v", "v": "u"}}, "circle: u -> v -> u"),
        ({"definitions": {"u": "w"}}, "'w' in the definition of u"),
        ({"definitions": DOUBLING}, "over the limit of 50000 terms"),
        ({"events": [Event(1, {"rate": 0})]}, "'rate' in the species of the event at 1"),
        ({"events": [Event("A", {"B": 0})]}, "appear in the time of the event at A"),
    ],
)
def test_a_malformed_model_is_named(changes, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        build(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species": ["A", "B"]}, "species must be a dict"),
        ({"parameters": {"rate": [1, 2]}}, "rate must be one number"),
        ({"reactions": ["A -> B"]}, "'A -> B' is not a Reaction"),
    ],
)
def test_a_wrong_type_is_named(changes, message):
    with pytest.raises(TypeError, match=message):
        build(**changes)


def test_a_propensity_that_outlives_its_reactant_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="'A -> B' uses up A") as caught:
        build(reactions=[Reaction("A -> B", propensity="rate * B")])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("law", ["A / (1 + A)", "1 / (1 + (3 / A)^rate)", "1 - exp(-A)"])
def test_a_propensity_that_vanishes_does_not_warn(law):
    assert build(reactions=[Reaction("A -> B", propensity=law)]).propensities([0, 1]) == 0


def test_a_parameter_that_is_no_rate_may_be_negative():
    model = build(parameters={"rate": -1}, reactions=[Reaction("A ->", rate="exp(rate)")])
    assert model.propensities().item() == pytest.approx(5 / math.e)


def test_definitions_resolve_in_any_order_and_own_names_hide_built_in_ones():
    model = build(
        parameters={"t": 3},
        definitions={"law": "total * t * pi + time", "total": "A + B"},
        reactions=[Reaction("-> A", propensity="law")],
    )
    found = model.propensities(time=torch.tensor([0.0, 1.0]))
    torch.testing.assert_close(found, 21 * math.pi + torch.tensor([[0.0], [1.0]]))


def test_the_repressilator_has_two_blocks():
    assert independent_blocks(structure_of(network_of(models.repressilator()))) == [
        [0, 2, 4],
        [1, 3, 5],
    ]


def test_bounds_are_found_where_the_basis_has_mixed_signs():
    # Complex, enzyme, substrate, product.
    changes = [[1, -1, -1, 0], [-1, 1, 0, 1]]
    (group,) = conservation_laws(changes)
    assert bounding_laws(changes, group) == [{0: 1, 1: 1}, {0: 1, 2: 1, 3: 1}]
    (difference,) = conservation_laws([[1, 1]])
    assert bounding_laws([[1, 1]], difference) == []


@given(st.lists(st.lists(st.integers(-2, 2), min_size=5, max_size=5), min_size=1, max_size=5))
def test_conservation_laws_are_a_basis_in_disjoint_groups(rows):
    groups, changes = conservation_laws(rows), np.array(rows)
    laws = [[law.get(i, 0) for i in range(5)] for group in groups for law in group]
    assert len(laws) == changes.any(0).sum() - np.linalg.matrix_rank(changes)
    if laws:
        assert np.linalg.matrix_rank(laws) == len(laws)
        np.testing.assert_allclose(changes @ np.transpose(laws), 0, atol=1e-12)
    members = [i for group in groups for i in {i for law in group for i in law}]
    assert len(members) == len(set(members))


def test_rate_noise_is_part_of_the_model_and_is_checked():
    def text(noise):
        model = CLE({"X": 0}, {"s": 0.1}, [Reaction("-> X", rate=1, rate_noise=noise)])
        return model._network.describe()

    assert text(None) == text(0) != text("s") != text(0.1)
    with pytest.raises(ValueError, match=r"rate_noise=-1\. It is a standard deviation"):
        text(-1)
    with pytest.raises(ValueError, match="the rate_noise of reaction '-> X'"):
        text("unheard_of")
