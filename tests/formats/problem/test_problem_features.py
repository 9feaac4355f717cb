"""Problem files with dates, inputs, variables, limits, error bars and cells."""

import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from pyro_cle import cli
from pyro_cle.formats.problem.priors import parse_prior
from pyro_cle.problems.loading import load_problem

#: Without noise: A rises by k times the integral of u.
INFLOW = """
[model]
species = { A = 0 }
parameters = { k = 2 }
reactions = [{ equation = "-> A", propensity = "k * u", name = "inflow" }]
%s

[data]
file = "data.csv"
%s

[simulation]
integrator = "ode"
driver = "torch"
%s
"""
GAUSSIAN = '[observation]\nmodel = "gaussian"\nsigma = 1\n'
STEADY = "inputs.u = { times = [0, 9], values = [1, 1] }"


@pytest.fixture
def write(tmp_path):
    def write(model, data="", rest=GAUSSIAN, **tables):
        for name, text in tables.items():
            (tmp_path / f"{name.replace('table', 'data')}.csv").write_text(text)
        (tmp_path / "problem.toml").write_text(INFLOW % (model, data, rest))
        return tmp_path / "problem.toml"

    return write


def normal(data, mean, sd=1):
    return stats.norm(mean, sd).logpdf(data).sum()


def simulated(capsys, path, *options):
    assert cli.main(["simulate", str(path), "--seed", "0", *options]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_dates_agree_between_the_data_the_start_an_event_and_an_input(write):
    path = write(
        'inputs.u = { file = "weather.csv", column = "rain", hold = true, day_first = true }\n'
        'events = [{ time = "2014-01-15", every = 1, assignments = { A = "A + 100" } }]',
        'time_unit = "week"',
        "start = 2013-12-29\n" + GAUSSIAN,
        table="date,A\n2014-01-05,3\n2014-01-19,113\n2014-01-26,219\n",
        weather="date,rain\n01/12/2013,1\n05/01/2014,3\n01/02/2014,0\n",
    )
    problem = load_problem(path)
    assert (problem.data.time_origin, problem.start) == ("2014-01-05", -1)
    assert problem.log_likelihood() == pytest.approx(normal([3, 113, 219], [2, 114, 220]), abs=1e-3)
    expected = normal([3, 113, 219], [1, 107, 210])
    assert problem.log_likelihood({"k": 1}) == pytest.approx(expected, rel=1e-4)


def test_each_series_follows_its_own_covariate(write, capsys):
    rows = "series,time,A,u\na,0,,0\na,2,5,2\nb,0,,3\nb,1,7,\nb,2,11,3\n"
    path = write("inputs.u = {}", table=rows)
    assert load_problem(path).log_likelihood() == pytest.approx(
        normal([5, 7, 11], [4, 6, 12]), abs=1e-3
    )
    assert simulated(capsys, path)["A"].tolist() == pytest.approx([0, 1, 4, 0, 6, 12], abs=1e-3)


def test_a_condition_replaces_an_input(write):
    conditions = "[conditions.a]\n[conditions.b]\nu = { times = [0, 1], values = [0, 8] }\n"
    conditions += "[conditions.c]\nu = 3"
    path = write(STEADY, "", GAUSSIAN + conditions, table="series,time,A\na,1,1\nb,1,9\nc,1,4\n")
    assert load_problem(path).log_likelihood() == pytest.approx(
        normal([1, 9, 4], [2, 8, 6]), abs=1e-3
    )


def test_models_error_bars_limits_and_formulas_by_column(write, capsys):
    observations = """
    [[observation]]
    model = "poisson"
    observed = { new = "change(inflow)" }

    [[observation]]
    model = "gaussian"
    observed = { A = "V", V = "A" }
    sigma = { A = "errors", V = "s + 0.5 * A" }
    lower = { V = 3 }
    """
    path = write(
        STEADY + '\nvariables.V = { start = 1, rate = "-k" }',
        'errors = { A = "sd" }',
        observations,
        table="time,V,A,sd,new\n1,0,-2,0.5,<2\n3,7,>-4,2,5\n",
    )
    expected = stats.poisson(2).logcdf(1) + stats.poisson(4).logpmf(5)
    expected += normal(-2, -1, 0.5) + stats.norm(-5, 2).logsf(-4)
    expected += stats.norm(2, 2).logcdf(3) + normal(7, 6, 4)
    assert load_problem(path).log_likelihood({"s": 1}) == pytest.approx(expected, abs=1e-3)
    draws = simulated(capsys, path, "--observed", "--set", "s=1", "--num-paths", "2000")
    np.testing.assert_allclose(draws.groupby("time")["A"].std(), [0.5, 2], rtol=4 / math.sqrt(4000))
    assert draws["V"].min() == 3


def test_cells_differ_by_their_random_effects(write, capsys):
    rest = GAUSSIAN + '[random_effects]\nk = "spread"\n[priors]\nspread = "half_normal(1)"'
    path = write(STEADY, 'cells = "A"', rest, table="time,one,two\n1,2,3\n")
    problem = load_problem(path)
    assert (problem.data.series, problem.simulator.parameter_names) == (["one", "two"], ["spread"])
    logs = np.log(simulated(capsys, path, "--set", "spread=0.3", "--num-paths", "2000")["A"] / 2)
    assert stats.kstest(logs, stats.norm(0, 0.3).cdf).pvalue > 1e-3


def test_snapshots_and_the_route(write):
    rest = GAUSSIAN + "[fit]\nexact = false"
    problem = load_problem(write(STEADY, "snapshots = true\ntime = 4", rest, table="A\n7\n9\n"))
    assert problem.data.snapshots and problem.data.times.tolist() == [4]
    assert problem.fit.sampler_options == {"exact": False}


def test_what_has_no_value_or_no_use_is_named(write):
    rows = "time,A,sd\n1,2,1\n"
    with pytest.raises(ValueError, match=r"data\.errors is not used"):
        load_problem(write(STEADY, 'errors = "sd"', table=rows)).log_likelihood()
    rest = GAUSSIAN.replace("1", '"s"') + '[priors]\ns = "half_normal(1)"'
    with pytest.raises(ValueError, match="no value of s"):
        load_problem(write(STEADY, 'columns = "A"', rest)).log_likelihood()


def test_a_truncated_normal_has_the_density_of_its_draws():
    law = parse_prior("truncated_normal(1, 0.5, low=0, high=1.2)", "k").distribution()
    points = torch.linspace(0, 1.2, 2001, dtype=torch.float64)
    assert float(torch.trapezoid(law.log_prob(points).exp(), points)) == pytest.approx(1, abs=1e-6)
    mean = torch.trapezoid(points * law.log_prob(points).exp(), points)
    assert float(mean) == pytest.approx(float(law.mean), abs=1e-6)
    assert law.log_prob(torch.tensor([-0.1, 1.3])).tolist() == [-math.inf] * 2


def test_whole_numbers_with_a_noisy_rate_and_rounded_reports(write):
    path = write(STEADY, rest="step = 1\n" + GAUSSIAN + "rounded = true\n", table="t,A\n1,3\n2,4")
    text = path.read_text().replace('"ode"', '"tau_leap"')
    path.write_text(
        text.replace('name = "inflow"', 'rate_noise = "k / 4"') + '[priors]\nk = "Uniform(1, 3)"'
    )
    data = load_problem(path).simulator(torch.full((4000, 1), 2.0), seed=0)[:, 1, 0]
    assert (data.frac() == 0).all()
    # The events, their noisy rate, the measurement and its rounding.
    assert float(data.var()) == pytest.approx(4 + 2 + 1 + 1 / 12, rel=0.1)
    path.write_text(path.read_text().replace("rounded = true", "rounded = 1"))
    with pytest.raises(ValueError, match="rounded must be true or false"):
        load_problem(path).simulator([[2.0]])
