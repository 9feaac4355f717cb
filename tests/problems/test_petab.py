"""Small PEtab problems on one model, whose likelihoods are known in closed form."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from pyro_cle.formats.petab.files import Row
from pyro_cle.formats.petab.formulas import read_formula
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.parser import parse
from pyro_cle.problems.loading import load_problem

antimony = pytest.importorskip("antimony")
yaml = pytest.importorskip("yaml")
pytestmark = pytest.mark.filterwarnings("error")

MODEL = """compartment c = 2; species A in c
    make: => A; c * s; lose: A => ; c * k * A
    A = 2 * a0; a0 = 5; s = 6; k = 1"""
VERSION_1 = {
    "parameter": """parameterId parameterScale lowerBound upperBound nominalValue estimate
        k log10 0.01 100 0.5 1""",
    "observable": """observableId observableFormula noiseFormula
        y A 2""",
    "condition": """conditionId
        plain""",
    "measurement": """observableId simulationConditionId time measurement
        y plain 1 11""",
}
VERSION_2 = {
    "parameter": """parameterId lowerBound upperBound nominalValue estimate
        k 0.01 100 0.5 true""",
    "observable": VERSION_1["observable"],
    "measurement": """observableId time measurement
        y 1 11""",
}


def level(t, start=10.0, s=6.0, k=0.5):
    return s / k + (start - s / k) * math.exp(-k * t)


def normal(*triples):
    return pytest.approx(sum(stats.norm.logpdf(*triple) for triple in triples), abs=1e-4)


@pytest.fixture
def write(tmp_path):
    """Tables are given with spaces between their cells, and - for a blank one."""

    def files(version, model=MODEL, top=None, **tables):
        assert antimony.loadAntimonyString(model) >= 0
        (tmp_path / "model.xml").write_text(antimony.getSBMLString(antimony.getMainModuleName()))
        tables = (VERSION_1 if version == 1 else VERSION_2) | tables
        for kind, text in tables.items():
            rows = (["" if c == "-" else c for c in line.split()] for line in text.splitlines())
            (tmp_path / f"{kind}.tsv").write_text("\n".join(map("\t".join, rows)))
        listed = {f"{kind}_files": [f"{kind}.tsv"] for kind in tables}
        if version == 1:
            problem = {"sbml_files": ["model.xml"], **listed}
            listed = {"parameter_file": problem.pop("parameter_files")[0], "problems": [problem]}
        else:
            listed["model_files"] = {"m": {"location": "model.xml", "language": "sbml"}}
        text = yaml.safe_dump({"format_version": f"{version}.0.0", **listed, **(top or {})})
        (tmp_path / "problem.yaml").write_text(text)
        return tmp_path / "problem.yaml"

    return files


def test_the_parts_of_a_problem(write):
    table = VERSION_1["parameter"] + "\ns lin - - 3 0"
    problem = load_problem(write(1, parameter=table))
    assert problem.simulator.parameter_names == list(problem.prior) == ["k"]
    assert (problem.data.names, problem.data.values.tolist()) == (["y"], [[11]])
    assert problem.log_likelihood() == normal((11, level(1, s=3), 2))
    assert problem.log_likelihood({"k": 2, "s": 1}) == normal((11, level(1, s=1, k=2), 2))
    with pytest.raises(ValueError, match="Unknown name 'kk'"):
        problem.log_likelihood({"kk": 1})


def test_conditions_overrides_and_replicates(write):
    path = write(
        1,
        parameter=VERSION_1["parameter"] + "\ngain lin 0 9 3 1\nsd lin 0 9 0.7 1",
        observable="""observableId observableFormula noiseFormula
            y observableParameter1_y*A noiseParameter1_y
            z A*c noiseParameter1_z""",
        condition="""conditionId a0 s A
            low 1 gain NaN
            high NaN NaN 30""",
        measurement="""observableId simulationConditionId time measurement observableParameters \
            noiseParameters
            y low 1 12 gain sd
            y low 1 11 gain sd
            y low 2 5 1 0.5
            y high 2 40 2 sd
            z high 1 45 - 3
            z high 2 39 - 4""",
    )
    low, high = ([level(t, start, s) for t in (1, 2)] for start, s in ((2, 3), (30, 6)))
    assert load_problem(path).log_likelihood() == normal(
        (12, 3 * low[0], 0.7),
        (11, 3 * low[0], 0.7),
        (5, low[1], 0.5),
        (40, 2 * high[1], 0.7),
        (45, 2 * high[0], 3),
        (39, 2 * high[1], 4),
    )


def test_noise_laws_and_scales(write):
    path = write(
        1,
        observable="""observableId observableFormula noiseFormula observableTransformation \
            noiseDistribution
            a A 0.1 log10 normal
            b piecewise(log(A,2),time>0.5,0) 0.1*b lin laplace
            d A 0.2 log laplace""",
        measurement="""observableId simulationConditionId time measurement
            a plain 1 11
            b plain 1 3
            d plain 1 9""",
    )
    x = level(1)
    assert load_problem(path).log_likelihood() == pytest.approx(
        stats.lognorm.logpdf(11, 0.1 * math.log(10), scale=x)
        + stats.laplace.logpdf(3, math.log2(x), 0.1 * math.log2(x))
        + stats.loglaplace.logpdf(9, 1 / 0.2, scale=x),
        abs=1e-4,
    )


SETTLING = {
    "condition": """conditionId s
        fed 20
        plain NaN""",
    "measurement": """observableId preequilibrationConditionId simulationConditionId time \
        measurement
        y fed plain 1 30
        y - plain 1 11
        y - fed inf 41""",
}


def test_pre_equilibration_and_steady_state_data(write):
    problem = load_problem(write(1, **SETTLING))
    for k in (0.5, 0.02):
        expected = (30, level(1, 20 / k, k=k), 2), (11, level(1, k=k), 2), (41, 20 / k, 2)
        right = sum(stats.norm.logpdf(*triple) for triple in expected)
        assert problem.log_likelihood({"k": k}) == pytest.approx(right, rel=1e-4)
    with pytest.warns(UserWarning, match="no steady state"):
        problem.log_likelihood({"k": 0})


def test_events_keep_the_models_own_time_while_it_settles(write):
    model = """x' = piecewise(k, x < 900, 0); x = 0; k = 1; A = 0
        at 30 after x >= 100, fromTrigger=false: A = x + time, x = 1000"""
    experiment = "experimentId time\nsettled -inf"
    measurement = "observableId experimentId time measurement\ny settled 0 340"
    problem = load_problem(write(2, model, experiment=experiment, measurement=measurement))
    assert problem.log_likelihood() == pytest.approx(stats.norm.logpdf(340, 345, 2), abs=2e-3)


def test_with_a_system_size_the_same_problem_has_intrinsic_noise(write):
    tables = SETTLING | {"observable": "observableId observableFormula noiseFormula\ny A 1e-6"}
    problem = load_problem(write(1, **tables), system_size=5)
    count = 2000
    settled = problem.simulator(torch.full((count, 1), 0.5), seed=0)[:, 0, 0, 0]
    # Immigration and death keep a Poisson law, here of 2 * 5 molecules to a unit.
    mean = level(1, 40)
    assert settled.mean() == pytest.approx(mean, abs=4 * math.sqrt(mean / 10 / count))
    assert settled.var() == pytest.approx(mean / 10, rel=4 * math.sqrt(2 / count))


def test_periods_of_version_2(write):
    path = write(
        2,
        condition="""conditionId targetId targetValue
            dose A A+k*10
            wide c 4
            starve s 0""",
        experiment="""experimentId time conditionId
            late 5 -
            late 6 dose
            late 6 wide
            late 7 starve
            early 0 starve""",
        measurement="""observableId experimentId time measurement
            y late 6 15
            y late 8 9
            y early 1 6""",
    )
    dosed = level(1) + 5
    assert load_problem(path).log_likelihood() == normal(
        (15, dosed, 2), (9, level(1, level(1, dosed), s=0), 2), (6, level(1, s=0), 2)
    )


def measured(*rows, before="experimentId"):
    """Tables in which each of `rows`, `(formula, experiment, time, value)`, is an observable."""
    return {
        "observable": "observableId observableFormula noiseFormula"
        + "".join(f"\ny{i} {row[0]} 1" for i, row in enumerate(rows)),
        "measurement": f"observableId {before} time measurement"
        + "".join(f"\ny{i} {row[1]} {row[2]} {row[3]}" for i, row in enumerate(rows)),
    }


def assert_fits_exactly(path):
    problem = load_problem(path)
    is_measured = problem.data.values.isfinite()
    assert problem.log_likelihood() == normal(*[(0, 0, 1)] * int(is_measured.sum()))


def test_the_models_events_see_only_what_a_period_leaves(write):
    model = """A = 1; seen = 0; stale = 0; late = 0; k = 1; once = 0
        at time >= 2: seen = A
        at time >= 2 && A < 5: stale = 1
        at A / 10 after time >= 2: late = time + A
        at A > 0, t0=false: once = once + 1"""
    rows = [("seen", 2, 20), ("stale", 9, 0), ("late", 3.9, 0), ("late", 4.1, 22), ("once", 9, 1)]
    path = write(
        2,
        model,
        condition="conditionId targetId targetValue\nfill A 20\nmore A A+2",
        experiment="experimentId time conditionId\nrun 0 -\nrun 2 fill\nother 0 more",
        **measured(*[(y, "run", t, value) for y, t, value in rows], ("seen+stale", "other", 2, 4)),
    )
    assert_fits_exactly(path)


def test_after_a_pre_equilibration_a_condition_reads_its_own_constants(write):
    model = """compartment c = 2 * dose; species A in c, B in c, C in c, D in c, E in c, F in c
        A = 1; B = 1; C = 1; D = 1; E = 3; F = 4
        dose = 1; k = 1; bolus = 2 * dose; ruled := bolus + 1; own = 3 * dose; total := E + F"""
    right = {"A": 14, "B": 15, "C": 7, "D": 14, "E": 7, "F": 0, "c": 14, "own": 21}
    path = write(
        1,
        model,
        condition="""conditionId dose A B C D E F own
            rest 1 NaN NaN NaN NaN NaN NaN NaN
            treated 7 bolus ruled dose A total 0 NaN
            other 2 NaN NaN NaN NaN NaN NaN 5""",
        **measured(
            *[(name, "rest treated", 0, value) for name, value in right.items()],
            ("own+c", "- other", 0, 9),
            ("own+c", "other rest", 0, 5),
            before="preequilibrationConditionId simulationConditionId",
        ),
    )
    assert_fits_exactly(path)


def test_an_observable_may_use_others(write):
    path = write(
        1,
        observable="""observableId observableFormula noiseFormula
            y half_2+scaled half/5
            half_2 2*half 1
            half A/2 1
            scaled observableParameter1_scaled*A 1""",
        measurement="""observableId simulationConditionId time measurement observableParameters
            y plain 0 41 -
            half plain 0 5 -
            half plain 0 6 -
            scaled plain 0 30 3""",
    )
    expected = (41, 40, 1), (5, 5, 1), (6, 5, 1), (30, 30, 1)
    assert load_problem(path).log_likelihood() == normal(*expected)


@pytest.mark.parametrize(
    ("text", "value", "ours"),
    [
        ("1 || 0 && 0", 0, 1),
        ("0 && 0 || 1", 1, 1),
        ("!0 + 1", 2, 0),
        ("!2 == 1", 0, 1),
        ("!0 * 3", 3, 1),
        ("-2^2 + 2^-1 + 2^3^2", 508.5, 508.5),
        ("3 > 2 > 1", 0, None),
        ("1 < 2 == true", 1, None),
        ("piecewise(1, 0, 2, -3, 4) + (2 && 3) + log(8, 2) + sign(-2)", 5, None),
    ],
)
def test_formulas_have_petabs_ranks_and_ours_keep_their_own(text, value, ours):
    assert float(evaluate_at(read_formula(text, Row("", {}), {}), {})) == pytest.approx(value)
    if ours is not None:
        assert float(evaluate_at(parse(text), {})) == ours


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(["&&", "||"]), st.booleans(), st.integers(0, 2))))
def test_a_run_of_logic_is_taken_from_the_left(steps):
    text, right = "1", True
    for sign, is_negated, number in steps[:20]:
        text += f" {sign} {'!' * is_negated}{number}"
        right = (all if sign == "&&" else any)([right, bool(number) != is_negated])
    assert float(evaluate_at(read_formula(text, Row("", {}), {}), {})) == right


def test_the_mapping_table_names_a_local_parameter(write):
    import libsbml

    path = write(
        2,
        mapping="petabEntityId modelEntityId\ndecay lose.k",
        parameter=(VERSION_2["parameter"].replace("k 0.01", "decay 0.01")),
    )
    document = libsbml.readSBML(str(path.with_name("model.xml")))
    local = document.getModel().getReaction("lose").getKineticLaw().createLocalParameter()
    local.setId("k")
    local.setValue(9.0)
    libsbml.writeSBML(document, str(path.with_name("model.xml")))
    assert load_problem(path).log_likelihood() == normal((11, level(1), 2))


def test_a_likelihood_of_zero_names_its_cause(write):
    with pytest.warns(UserWarning, match=r"A starts at 4e\+32, past 1e\+30"):
        load_problem(write(1, MODEL.replace("a0 = 5", "a0 = 1e32")))
    with pytest.warns(UserWarning, match=r"no value of y at time 1: .* passed 1e\+30"):
        assert load_problem(write(1)).log_likelihood({"k": -80}) == -math.inf


@pytest.mark.parametrize(
    ("version", "cells", "law"),
    [
        (1, "log10 - -", stats.loguniform(1, 8)),
        (1, "lin - -", stats.uniform(1, 7)),
        (1, "log10 parameterScaleNormal 0.5;0.2", stats.lognorm(0.2 * math.log(10), 0, 10**0.5)),
        (1, "log10 normal 2;3", stats.norm(2, 3)),
        (1, "lin logLaplace 1;0.5", stats.loglaplace(2, 0, math.e)),
        (2, "- log-uniform 2;20", stats.loguniform(2, 20)),
        (2, "- gamma 3;5", stats.gamma(3, scale=5)),
        (2, "- normal -30;3", stats.norm(-30, 3)),
    ],
)
def test_priors_are_cut_off_at_the_bounds(write, version, cells, law):
    columns = "objectivePriorType objectivePriorParameters priorDistribution priorParameters"
    header = " ".join(columns.split()[2 * version - 2 :][:2])
    table = f"parameterId lowerBound upperBound estimate parameterScale {header}\nk 1 8 1 {cells}"
    prior = load_problem(write(version, parameter=table)).prior["k"]
    mass = law.sf(1) - law.sf(8)
    assert float(prior.log_prob(torch.tensor(3.0).double())) == pytest.approx(
        law.logpdf(3) - math.log(mass)
    )
    mean = integrate.quad(lambda x: x * law.pdf(x) / mass, 1, 8, points=[2])[0]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = prior.sample((2000,))
    assert float(draws.mean()) == pytest.approx(mean, abs=4 * float(draws.std()) / math.sqrt(2000))


def observing(formula):
    return {"observable": f"observableId observableFormula noiseFormula\ny {formula} 1"}


REFUSALS = {
    "observable.tsv, line 2: .*Unknown name '__import__'": observing("__import__(A)"),
    "wrong number of arguments": observing("log2(A,A)"),
    "Unknown name 'B'": observing("B"),
    "has 0 entries, but y has 1": observing("observableParameter1_y"),
    "line 2: Unknown name 'plan'": {"measurement": VERSION_1["measurement"].replace("in 1", "n 1")},
    "measurement is '1,5'": {"measurement": VERSION_1["measurement"].replace("11", "1,5")},
    "Unknown name 'ss' in the condition table": {"condition": "conditionId ss\nplain 1"},
    "sets k, which is in the parameter table": {"condition": "conditionId k\nplain 1"},
    "above 0 on a log scale": {"parameter": VERSION_1["parameter"].replace("0.01", "0")},
    "Not supported: the PEtab extension sciml": {"top": {"extensions": {"sciml": {}}}},
    "Not supported: several problems": {"top": {"problems": [{}, {}]}},
    "Not supported: estimating k": {"model": MODEL + "\nat time > 1: k = 2"},
    "y uses z, whose placeholders": {
        "observable": "observableId observableFormula noiseFormula\n"
        "y z 1\nz observableParameter1_z 1"
    },
    "defined in terms of itself": {
        "observable": "observableId observableFormula noiseFormula\ny z 1\nz y 1"
    },
    "format_version 1 or 2": {"top": {"format_version": 3}},
    "YAML alias": {"top": {"extra": [VERSION_2, VERSION_2]}},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_place_and_the_cause(write, message):
    with pytest.raises(ValueError, match=rf"problem\.yaml: .*{message}"):
        load_problem(write(1, **REFUSALS[message]))
