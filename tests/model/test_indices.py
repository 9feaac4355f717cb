import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle import CLE, Event, Input, Reaction, Simulator, Variable
from pyro_cle.likelihood.estimate import log_likelihood
from pyro_cle.model.module import network_of
from pyro_cle.plugins import ByColumn, Censored, Gaussian, MultivariateGaussian, Poisson

AGES = ["young", "old"]
FORCE = "u[a] * S[a] * sum(C[a, b] * I[b] / N[b], b)"


def by_age(contacts=((8, 2), (1, 5)), law=FORCE, **parameters):
    return CLE(
        {"S[a]": [990, 2000], "I[a]": [10, 0]},
        {"u[a]": 0.05, "C[a, b]": contacts, "N[a]": [1000, 2000]} | parameters,
        [Reaction("S[a] -> I[a]", propensity=law, name="infection[a]")],
        indices={"a": AGES, "b": AGES},
    )


def numbers(model):
    return dict(zip(model.parameter_names, model.parameter_values.tolist(), strict=True))


def both_forms(labels, contacts, travel):
    """An epidemic with travel and ageing, with indices and by hand."""
    n, start = len(labels), [500.0 + 100 * i for i in range(len(labels))]
    indexed = CLE(
        {"S[a]": start, "I[a]": "seed * 2"},
        {"seed": 20, "u[a]": 0.2, "C[a, b]": contacts, "M[a, b]": travel},
        [
            Reaction("S[a] -> I[a]", propensity="u[a] * S[a] * force[a]", name="infection[a]"),
            Reaction("I[a] -> I[b]", rate="M[a, b]"),
            Reaction("S[a] -> S[a + 1]", rate=0.1),
        ],
        definitions={"force[a]": "sum(C[a, b] * I[b], b) / sum(S[a] + I[a], a)"},
        indices={"a": labels, "b": labels},
    )
    every, pairs = range(n), [(i, j) for i in range(n) for j in range(n)]
    people = " + ".join(f"(S{i} + I{i})" for i in every)
    forces = [" + ".join(f"C{i}_{j} * I{j}" for j in every) for i in every]
    by_hand = CLE(
        {f"S{i}": start[i] for i in every} | {f"I{i}": 40 for i in every},
        {f"u{i}": 0.2 for i in every}
        | {f"C{i}_{j}": contacts[i][j] for i, j in pairs}
        | {f"M{i}_{j}": travel[i][j] for i, j in pairs},
        [
            Reaction(f"S{i} -> I{i}", None, f"u{i} * S{i} * ({own}) / ({people})", name=f"new{i}")
            for i, own in enumerate(forces)
        ]
        + [Reaction(f"I{i} -> I{j}", rate=f"M{i}_{j}") for i, j in pairs if i != j]
        + [Reaction(f"S{i} -> S{i + 1}", rate=0.1) for i in range(n - 1)],
    )
    return indexed, by_hand


LABELS = st.lists(
    st.sampled_from(["0-4", "75+", "New York", "x", "é", 3, 10]),
    min_size=2,
    max_size=2,
    unique=True,
)
MATRIX = st.lists(st.lists(st.floats(0, 2), min_size=2, max_size=2), min_size=2, max_size=2)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=3, deadline=None, derandomize=True)
@given(LABELS, MATRIX, MATRIX, st.integers(0, 1000))
def test_paths_and_likelihood_are_those_of_the_expansion_by_hand(labels, contacts, travel, seed):
    indexed, by_hand = both_forms(labels, contacts, travel)
    options = {"integrator": "euler_maruyama", "step": 0.1}
    paths = [m([1, 2], num_paths=3, seed=seed, **options) for m in (indexed, by_hand)]
    assert torch.equal(*paths)
    one = Simulator(indexed, [1, 2], Gaussian("change(infection[a])", 5), ["u[a]"], **options)
    columns = Gaussian(["change(new0)", "change(new1)"], 5)
    other = Simulator(by_hand, [1, 2], columns, ["u0", "u1"], **options)
    theta = torch.tensor([[0.2, 0.3]])
    data = one(theta[0], seed)
    assert torch.equal(data, other(theta[0], seed))
    found, right = (float(log_likelihood(s, data, theta, seed)) for s in (one, other))
    assert found == pytest.approx(right, abs=1e-4)


def test_flat_names_work_wherever_a_name_does():
    model = by_age()
    assert model.species_names == ["S[young]", "S[old]", "I[young]", "I[old]"]
    rates = [0.05 * 990 * 8 * 10 / 1000, 0.05 * 2000 * 10 / 1000]
    assert model.propensities().tolist() == pytest.approx(rates)
    for doubled in ({"u": 0.1}, {"u[b]": [0.1, 0.1]}, {"I[young]": 20}, {"C[a,young]": [16, 2]}):
        assert (model.propensities(parameters=doubled) / 2).tolist() == pytest.approx(rates)
    by_path = torch.tensor([[0.05, 0.2], [0.1, 0.05]], requires_grad=True)
    found = model.propensities(parameters={"u": by_path})
    found.sum().backward()
    assert by_path.grad[0].tolist() == pytest.approx([20 * rate for rate in rates])
    shares = model.evaluate("S[a] / sum(S[a], a)", torch.tensor([[[1.0, 3, 0, 0]]]), [0])
    assert shares.tolist() == [[[0.25, 0.75]]]


FRAME = pd.DataFrame([[5, 1], [2, 8]], index=["old", "young"], columns=["old", "young"])


@pytest.mark.parametrize(
    "contacts",
    [
        np.array([[8, 2], [1, 5]]),
        torch.tensor([[8.0, 2], [1, 5]]),
        FRAME,
        FRAME[AGES],
        FRAME.reset_index(),
        FRAME.reset_index(drop=True),
        FRAME.stack(),
        FRAME.T.rename_axis(index="b", columns="a"),
        xr.DataArray(FRAME.T, dims=["b", "a"]),
        {"old": {"old": 5, "young": 1}, "young": [8, 2]},
        ",old,young\nold,5,1\nyoung,2,8\n",
        "age;young;old\nold;1,0;5,0\nyoung;8,0;2,0\n",
        '"old","young"\n"young",2,8\n"old",5,1\n',
        "old,young\n5,1\n2,8\n",
        "8,2\n1,5\n",
    ],
)
def test_a_matrix_is_matched_by_label(contacts, tmp_path):
    if isinstance(contacts, str):
        (tmp_path / "contacts.csv").write_text(contacts)
        contacts = str(tmp_path / "contacts.csv")
    assert numbers(by_age(contacts)) == numbers(by_age())


@pytest.mark.parametrize(
    "text", ["age,N\n2,20\n1,10\n", "2,20\n1,10\n", "10\n20\n", "age,other,N\n2,0,20\n1,0,10\n"]
)
def test_a_vector_is_read_from_a_file_whose_labels_are_numbers(text, tmp_path):
    (tmp_path / "n.csv").write_text(text)
    model = CLE({"X": 0}, {"N[age]": tmp_path / "n.csv"}, [], indices={"age": [1, 2]})
    assert numbers(model) == {"N[1]": 10, "N[2]": 20}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"contacts": [[1, 2, 3], [4, 5, 6]]}, r"C\[a, b\] needs the shape \(2, 2\).*\(2, 3\)"),
        ({"contacts": [1, 2]}, r"C\[a, b\] needs the shape \(2, 2\).*\(2,\)"),
        ({"contacts": np.ones((3, 2))}, r"shape \(3, 2\)"),
        ({"contacts": FRAME.rename(index={"old": "odl"})}, "label 'odl'.*Did you mean 'old'"),
        ({"contacts": FRAME.loc[["old"]]}, "no label 'young'"),
        ({"law": "S[a] * C[a, b] * I[b]"}, "index b is free in reaction infection"),
        ({"law": "S[a] * I[baby]"}, r"label 'baby' in I\[baby\].*labels of a are: young, old"),
        ({"law": "S[a] * C[a]"}, r"Write C\[a, b\]"),
        ({"law": "S[a] * I"}, r"Write I\[a\]"),
        ({"law": "S[a] * sum(I[b], c)"}, "index b is free"),
        ({"law": "S[a] * sum(I[a])"}, "then the indices"),
        ({"law": "S[a] * I[a + 1]"}, "runs past the labels of a"),
        ({"k[c]": 1}, "'c' in k.c., in parameters, is neither an index nor a label"),
        ({"u": 1}, "both an array"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        by_age(**changes)


def test_events_variables_and_inputs_run_over_indices():
    model = CLE(
        {"X[p]": 0, "X[2]": 5},
        {"due[p]": [1, 3]},
        [],
        variables={"V[p]": Variable([1, 2], rate="rain[p]")},
        inputs={"rain[p]": {2: Input([0, 9], [3, 3]), 1: Input([0, 9], [1, 1])}},
        events=[Event("due[p]", {"X[p]": "X[p] + 1"}), Event(3.5, {"X[p]": "10 * X[p]"})],
        indices={"p": [1, 2]},
    )
    paths = model([2, 4], integrator="ode", driver="torch", step=1)[0]
    assert paths.tolist() == [pytest.approx([1, 5, 3, 8]), pytest.approx([10, 60, 5, 14])]


def test_a_large_matrix_is_built_in_without_its_zeros_and_cannot_be_set():
    ring = 2 * np.roll(np.eye(40), 1, 1)
    model = CLE(
        {"X[p]": list(range(40))},
        {"M[p, q]": ring},
        [Reaction("X[p] -> X[q]", rate="M[p, q]"), Reaction("-> X[p]", "sum(M[p, q] * X[q], q)")],
        indices={"p": range(40), "q": range(40)},
    )
    assert len(network_of(model).propensities) == 80
    assert model.propensities().tolist() == [2 * x for x in (*range(40), *range(1, 40), 0)]
    with pytest.raises(ValueError, match=r"M\[0, 5\] belongs to a large matrix"):
        model.propensities(parameters={"M[0, 5]": 1})


def test_each_column_has_its_own_settings_and_conditions():
    noise = ByColumn([Censored(Gaussian(["S[a]", "I[old]"], ["sd[a]", 2]), 0), Poisson("I[a]")])
    conditions = [{"u": [0.0, 0.0]}, {"u[a]": "other[a]"}]
    unknowns = ["sd[a]", "other[a]"]
    simulator = Simulator(
        by_age(), [0], noise, unknowns, step=1, conditions=conditions, driver="torch"
    )
    assert simulator.parameter_names == ["sd[young]", "sd[old]", "other[young]", "other[old]"]
    data = simulator(torch.tensor([1.0, 30, 0, 0]).expand(2000, 4), seed=0)[:, 0, 0]
    assert data.mean(0).tolist() == pytest.approx([990, 2000, 0.8, 10, 0], rel=0.05, abs=0.15)
    assert data.std(0)[:2].tolist() == pytest.approx([1, 30], rel=0.07)
    with pytest.raises(ValueError, match="index b is free in a setting"):
        Simulator(by_age(), [1], Gaussian("I[a]", "sd[b]"), ["sd[b]"])
    with pytest.raises(ValueError, match="List its columns"):
        Simulator(by_age(), [1], MultivariateGaussian("I[a]", [[1]]), ["u"])


def test_too_many_reactions_are_refused_before_they_are_all_written_out():
    indices = {"p": range(500), "q": range(500)}
    with pytest.raises(ValueError, match="limit of 5000 reactions"):
        CLE({"X[p]": 1}, {}, [Reaction("X[p] -> X[q]", 1)], indices=indices)
