import math
import re
import shutil
from importlib.resources import files
from pathlib import Path

import pytest
import torch

from pyro_cle import models
from pyro_cle.formats.problem.file import MAX_FILE_BYTES, read_problem_file
from pyro_cle.formats.problem.priors import parse_prior
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.problems.problem import Problem
from pyro_cle.simulation.simulator import bind

VERSION_1 = Path(__file__).parents[2] / "fixtures" / "problem_v1"
DECAY = """
[model]
species = { A = 100 }
parameters = { k = 0.5 }
reactions = [{ equation = "A ->", rate = "k" }]

[data]
file = "data.csv"

[observation]
model = "gaussian"
sigma = 2

[priors]
k = "uniform(0, 2)"

[fit]
"""
INLINE_MODEL = DECAY[DECAY.index("species") : DECAY.index("[data]")]
ANTIMONY = "A -> ; k * A\nA = 100\nk = 0.5\n"


@pytest.fixture
def load(tmp_path):
    def load(text=DECAY, data="time,A\n1,60\n2,35\n", encoding="utf-8"):
        (tmp_path / "data.csv").write_text(data, encoding="utf-8")
        (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        return Problem(read_problem_file(tmp_path / "problem.toml"))

    return load


def test_version_1_keeps_its_meaning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = Problem(read_problem_file(VERSION_1 / "problem.toml"))
    assert problem.data.series == ["wt/a", "Δ1/a", "Δ1/b"]
    assert problem.data.times.tolist() == [1, 2.5, 4, 6]
    assert problem.data.values[0, 0].tolist() == pytest.approx([27.5, 0.4])
    assert problem.observation.observed == ("scale * total", "D")
    assert problem.observation.sigma == ("noise", 1.5)
    assert problem.simulator.parameter_names == ["k", "k_mutant", "scale", "noise"]
    assert problem.prior["k_mutant"].mean == 4
    assert problem.file.step == 0.1
    assert problem.fit.sampler_options == {"device": "cpu", "weighting": "mixture"}
    assert problem.fit.run_options == {
        "num_particles": 300,
        "num_simulations": 100_000,
        "max_rounds": 2,
        "num_chains": 2,
        "num_samples": 100,
        "seed": 7,
        "max_seconds": 600,
    }

    count = 2000
    data = problem.simulator(torch.tensor([10.0, 3.0, 2.0, 1.0]).repeat(count, 1), seed=0)
    # Before the dose, M relaxes from its start to 2 k / decay. The drug then decays for 2 units.
    kept = math.exp(-0.5)
    signal = [2 * (start * kept + 4 * k * (1 - kept)) for start, k in ((20, 10), (5, 3), (5, 3))]
    for found, expected in (
        (data[:, :, 0, 0], signal),
        (data[:, :, 2, 1], [30 * kept, 30 * kept, 60 * kept]),
    ):
        assert (
            (found.mean(0) - torch.tensor(expected)).abs() < 5 * found.std(0) / count**0.5
        ).all()


@pytest.mark.parametrize(
    ("name", "builtin"),
    [("influenza", "sir"), *((n, n) for n in ("lotka_volterra", "two_pool", "repressilator"))],
)
def test_examples_hold_the_built_in_models(name, builtin):
    problem = Problem(read_problem_file(files("pyro_cle") / "examples" / f"{name}.toml"))
    assert repr(problem.model) == repr(getattr(models, builtin)())
    assert problem.simulator.parameter_names == list(problem.prior)
    assert problem.data.names == list(problem.observation.observed)
    assert problem.file.step is None


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_files_as_editors_save_them(load, encoding, newline):
    assert load(("# µM" + DECAY).replace("\n", newline), encoding=encoding).file == load().file


def test_numbers_in_quotes_and_exponents(load):
    text = DECAY.replace("sigma = 2", 'sigma = "2"').replace("k = 0.5", 'k = "0.5"')
    problem = load(text + f"num_simulations = 1e6\nseed = {2**62 + 1}")
    assert problem.observation.sigma == (2.0,)
    assert problem.numbers() == {"k": 0.5, "A": 100}
    assert problem.fit.run_options == {"num_simulations": 1_000_000, "seed": 2**62 + 1}


def test_a_built_in_model_is_amended(load):
    amended = 'builtin = "sir"\nspecies = { I = 4 }\nparameters = { N = 766 }\n'
    problem = load(DECAY.replace(INLINE_MODEL, amended + 'definitions = { A = "S + I" }\n'))
    assert problem.numbers() == {"beta": 1.5, "gamma": 0.5, "N": 766, "S": 762, "I": 4}
    assert problem.observed == {"A": "A"}


def test_antimony_and_sbml_files(load, tmp_path):
    pytest.importorskip("antimony")
    from pyro_cle.formats.sbml.antimony import antimony_to_sbml

    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "a.ant").write_text(ANTIMONY)
    (tmp_path / "models" / "a.xml").write_text(antimony_to_sbml(ANTIMONY))
    for source in ('antimony = "models/a.ant"', r"sbml = 'models\a.xml'"):
        model = f"{source}\nsystem_size = 10\nparameters = {{ k = 0.25 }}\n"
        problem = load(DECAY.replace(INLINE_MODEL, model))
        assert problem.numbers()["A"] == 1000
        assert problem.model.propensities().tolist() == pytest.approx([250])


def test_columns_are_matched_by_name_not_position(load):
    text = DECAY.replace("sigma = 2", 'sigma = [1, 2]\nobserved = { twice = "2 * A", a = "A" }')
    problem = load(text, data="A (count),other,Time,twice\n60,0,1,121\n")
    assert problem.observation.observed == ("2 * A", "A")
    assert problem.data.values.tolist() == [[121, 60]]


@pytest.mark.parametrize(
    ("settings", "parameters"),
    [
        ('model = "poisson"', ()),
        ('model = "negative_binomial"\ndispersion = "r"', ("r",)),
        ('model = "log_normal"\nsigma = 0.1', ()),
        ('model = "multivariate_gaussian"\ncovariance = [["v"]]', ("v",)),
    ],
)
def test_observation_plugins_get_their_settings(load, settings, parameters):
    problem = load(DECAY.replace('model = "gaussian"\nsigma = 2', settings))
    assert tuple(problem.observation.parameters) == parameters


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("uniform(-1, 5)", 2),
        ("LogUniform(1e-2, 1)", 0.99 / math.log(100)),
        ("normal(sd=2, mean=-3)", -3),
        ("log_normal(1, 0.5)", math.exp(1.125)),
        ("half_normal(2)", 2 * math.sqrt(2 / math.pi)),
        ("truncated_normal(0, 2, low=0)", 2 * math.sqrt(2 / math.pi)),
        ("truncated_normal(1, 2, -inf, 1)", 1 - 2 * math.sqrt(2 / math.pi)),
        ("truncated_normal(0, 1, 30, 40)", 30.03326),
        ("exponential(4)", 0.25),
        ("gamma(3, rate = 2)", 1.5),
        (" beta (1, 3) ", 0.25),
    ],
)
def test_priors_have_the_documented_arguments(text, mean):
    prior = as_prior({"k": parse_prior(text, "k").distribution()}, ["k"])
    draws = prior.sample(20_000, seed=0)
    assert abs(draws.mean() - mean) < 5 * draws.std() / len(draws) ** 0.5
    assert prior.log_prob(draws).isfinite().all()


@pytest.mark.parametrize(("name", "shape"), [("eyam", (8, 2)), ("lynx_hare", (21, 2))])
def test_examples_with_real_data_start_at_their_first_row(name, shape):
    problem = Problem(read_problem_file(files("pyro_cle") / "examples" / f"{name}.toml"))
    assert bind(problem.simulator, problem.data)[1].shape == (1, *shape)
    assert problem.data.times[0] == (problem.start or 0)


def test_half_cauchy_has_its_scale_as_median():
    distribution = parse_prior("half_cauchy(3)", "k").distribution()
    assert float(distribution.cdf(torch.tensor(3.0))) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[model]", "format_version = 2\n[new]\n[model]", "format version 2"),
        ("[priors]", "[prior]", "Did you mean 'priors'?"),
        ("species", "specie", "Did you mean 'species'?"),
        ("rate =", "rat =", "in model.reactions[1]. Did you mean 'rate'?"),
        ('"A ->"', '"A <-> "', "model.reactions[1]: Reaction 'A <->' is reversible"),
        ('rate = "k"', 'rate = "K"', "Did you mean 'k'?"),
        ("k = 0.5", "k = true", "model.parameters.k must be a finite number"),
        ("k = 0.5", "k = nan", "model.parameters.k must be a finite number"),
        ("k = 0.5", "k = 0,5", "decimal point"),
        ("[model]", '[model]\nbuiltin = "sir"', "but has reactions and builtin"),
        ("[model]", "[model]\nsystem_size = 5", "is for an sbml or antimony file"),
        ("[model]", "[model]\nevents = [{ time = 1 }]", "model.events[1] sets nothing"),
        (INLINE_MODEL, 'builtin = "SIR"\n', "Did you mean 'sir'?"),
        (INLINE_MODEL, 'builtin = "sir"\nparameters = { gama = 1 }\n', "Did you mean 'gamma'?"),
        ('"data.csv"', "data.csv", "Put text in quotes"),
        ('"data.csv"', "\u201cdata.csv\u201d", "straight quotes"),
        ('"data.csv"', r'"C:\Users\data.csv"', "/ in place of"),
        ('"data.csv"', r'"lab\new.csv"', "/ in place of"),
        ("file =", "files =", "Did you mean 'file'?"),
        ('[data]\nfile = "data.csv"', "", "[data] is missing"),
        ('"gaussian"', '"gausian"', "Did you mean 'gaussian'?"),
        ('model = "gaussian"', 'modle = "gaussian"', "Did you mean 'model'?"),
        ("sigma = 2", "sigm = 2", "Did you mean 'sigma'?"),
        ("sigma = 2", "", "observation.sigma is missing"),
        ("sigma = 2", "sigma = -2", "positive"),
        ("sigma = 2", 'sigma = "noise"', "needs 'noise'"),
        ("sigma = 2", "sigma = { a = 2 }", "in observation.sigma. Did you mean 'A'?"),
        ("sigma = 2", "sigma = 2\nobserved = []", "one or more"),
        ("[observation]", 'columns = ["A"]\n[observation]\nobserved = ["B"]', "data.columns has"),
        ('k = "uniform(0, 2)"', "", "[priors] is missing"),
        ('k = "uniform', 'kk = "uniform', "Did you mean 'k'?"),
        ('"uniform(0, 2)"', "[0, 2]", "a distribution in quotes"),
        ("uniform(0, 2)", "unifrom(0, 2)", "Did you mean 'uniform'?"),
        ("uniform(0, 2)", "uniform(2, 0)", "low must be below"),
        ("uniform(0, 2)", "uniform(0, 2,5)", "Write uniform(low, high)"),
        ("uniform(0, 2)", "uniform(0, 1 + 1)", "one plain number"),
        ("uniform(0, 2)", "uniform(0, float('2'))", "plain numbers"),
        ("uniform(0, 2)", "gamma(2, scale=1)", "Write gamma(shape, rate)"),
        ("uniform(0, 2)", "log_uniform(0, 2)", "low must be positive"),
        ("uniform(0, 2)", "truncated_normal(0, 2)", "no bound"),
        ("uniform(0, 2)", "truncated_normal(0, 2, 1, low=0)", "(mean, sd, low, high)"),
        ("[fit]", '[fit]\nexact = "yes"', "fit.exact must be true or false"),
        ("[fit]", '[simulation]\ndriver = "kernal"', "Did you mean 'kernel'?"),
        ("[fit]", "[simulation]\nstart = 2014-01-01", "start is a date, but the data have none"),
        ("[fit]", '[simulation]\nstart = "soon"', "start must be a number, or a date"),
        ("[fit]", "[random_effects]\nkk = 0.1", "in random_effects. Did you mean 'k'?"),
        ("[fit]", '[random_effects]\nk = "spread"', "has no prior"),
        (
            "[data]",
            "variables = { V = { rate = 1 } }\n[data]",
            "model.variables.V.start is missing",
        ),
        ("[data]", "inputs = { u = 3 }\n[data]", "model.inputs.u must be like"),
        ("[data]", "inputs.u = { times = [0, 9], values = [1, true] }\n[data]", "u.values[2] must"),
        ("[data]", "inputs.u = { times = [9, 0], values = [1, 2] }\n[data]", "inputs.u: The times"),
        ("sigma = 2", "sigma = 2\nlower = 3\nupper = 1", "observation: lower must be below"),
        (
            "[observation]",
            '[[observation]]\nmodel = "poisson"\n[[observation]]',
            "observed is missing",
        ),
        ("[fit]", "[fit]\nnum_particle = 5", "Did you mean 'num_particles'?"),
        ("[fit]", "[fit]\nnum_particles = 4.5", "a whole number"),
        ("[fit]", '[fit]\nsampler = "abc_smc"\nweighting = "paper"', "is for abc_smc_dc"),
        ("[fit]", "[simulation]\nstep = 0", "simulation.step must be a positive number"),
        ("[fit]", '[simulation]\nintegrator = { name = "strang", flo = 1 }', "mean 'flow'?"),
        ("[fit]", "[conditions.wt]", "needs a data table with a series column"),
        pytest.param("[fit]", "x = " + "[" * 5000 + "]" * 5000, "nested", id="nested"),
        pytest.param("[fit]", "#" * MAX_FILE_BYTES, "larger than the limit", id="large"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(load, old, new, message):
    assert old in DECAY
    with pytest.raises(ValueError, match=rf"problem\.toml: .*{re.escape(message)}"):
        _ = load(DECAY.replace(old, new)).simulator


def test_a_header_is_not_taken_for_an_expression(load):
    with pytest.raises(ValueError, match=r"'A-6' in the header .* observed = "):
        _ = load(data="time,A-6\n1,60\n").simulator


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[conditions.wt]", "[conditions.WT]", "Did you mean 'wt'?"),
        ("[conditions.wt]", "", "The series 'wt/a' has no condition"),
        (
            "[conditions.wt]",
            "[conditions.wt]\nk = 10",
            "k is to be inferred, but every condition sets it",
        ),
        ("dose = 60", "doze = 60", "Did you mean 'dose'?"),
        ('k = "k_mutant"', 'k = "k_mutant"\ndecay = "k_mutnat"', "Did you mean 'k_mutant'?"),
    ],
)
def test_mistakes_in_conditions(tmp_path, old, new, message):
    path = shutil.copytree(VERSION_1, tmp_path / "copy") / "problem.toml"
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=re.escape(message)):
        _ = Problem(read_problem_file(path)).simulator
