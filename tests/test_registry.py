"""Finding plugins, through real entry points in temporary distributions."""

import sys
from importlib.metadata import entry_points

import pytest

from pyro_cle import models, plugins, registry

INTEGRATORS = ["euler_maruyama", "gillespie", "lie_trotter", "ode", "strang", "tau_leap"]
OBSERVATION_MODELS = [
    "binomial",
    "exact",
    "gaussian",
    "laplace",
    "log_normal",
    "multivariate_gaussian",
    "negative_binomial",
    "poisson",
    "student_t",
]
HEADER = """
from pyro_cle.hookspecs import hookimpl

class Still:
    def step(self, system, state, t, h, noise):
        return state
"""


def hook(returns, signature="pyro_cle_integrators()"):
    return f"\n@hookimpl\ndef {signature}:\n    return {returns}\n"


def forget_plugins():
    registry._manager.cache_clear()
    registry.available.cache_clear()


@pytest.fixture
def install(tmp_path, monkeypatch):
    modules = []

    def write(module, source, points=("first",)):
        info = tmp_path / f"{module}_dist-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(
            f"Metadata-Version: 2.1\nName: {module}-dist\nVersion: 1.0\n"
        )
        lines = [f"{point} = {module}" for point in points]
        (info / "entry_points.txt").write_text("\n".join(["[pyro_cle]", *lines]))
        (tmp_path / f"{module}.py").write_text(HEADER + source)
        modules.append(module)
        monkeypatch.syspath_prepend(tmp_path)
        forget_plugins()

    yield write
    for module in modules:
        sys.modules.pop(module, None)
    forget_plugins()


def test_built_ins_come_through_the_entry_point_group():
    points = {point.name: point for point in entry_points(group="pyro_cle")}
    found = set()
    for kind, names in (("integrators", INTEGRATORS), ("observation_models", OBSERVATION_MODELS)):
        for name in names:
            entry = registry.available(kind)[name]
            assert entry.source == f"{points[name].value} (pyro-cle)"
            found.add(entry.factory)
    wrappers = {plugins.ByColumn, plugins.Censored, plugins.Rounded}
    assert found | wrappers == {getattr(plugins, name) for name in plugins.__all__}


def test_an_installed_integrator_is_selected_by_name(install):
    install("calm", hook("{'still': Still}"))
    paths = models.sir().simulate([1.0], integrator="still", step=0.5)
    assert paths.tolist() == [[[762, 1]]]
    assert registry.available("integrators")["still"].source == "calm (calm-dist)"


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import a_package_that_is_missing", "a_package_that_is_missing"),
        ("def (", "SyntaxError"),
        ("raise SystemExit('no licence')", "no licence"),
        ("def pyro_cle_integrators(): ...", "@hookimpl"),
        (hook("{'half': Still}", "pyro_cle_integrator()"), "Did you mean 'pyro_cle_integrators'"),
        (hook("{'half': Still}") + hook("{}", "pyro_cle_observation_models(extra)"), "extra"),
        (hook("1 / 0"), "ZeroDivisionError"),
        (hook("{'half': Still, 1: Still}"), "names to classes"),
        (hook("{'half': Still()}"), "names to classes"),
    ],
)
def test_a_broken_plugin_warns_and_breaks_nothing_else(install, source, cause):
    install("broken", source)
    install("calm", hook("{'still': Still}"))
    with pytest.warns(UserWarning, match=rf"broken \(broken-dist\).*{cause}") as caught:
        found = registry.available("integrators")
    assert len(caught) == 1
    assert {*INTEGRATORS, "still"} <= found.keys() and "half" not in found
    assert registry.find("observation_models", "poisson") is plugins.Poisson


def test_two_plugins_with_one_name_are_an_error_that_names_both(install):
    install("one", hook("{'still': Still}"))
    install("two", hook("{'still': Still}"))
    with pytest.raises(ValueError, match="Two plugins use the name 'still'") as caught:
        registry.find("integrators", "still")
    assert "one (one-dist)" in str(caught.value) and "two (two-dist)" in str(caught.value)


def test_a_built_in_cannot_be_replaced_silently(install):
    install("rival", hook("{'gaussian': Still}", "pyro_cle_observation_models()"))
    with pytest.raises(ValueError, match="Two plugins use the name 'gaussian'") as caught:
        registry.find("observation_models", "gaussian")
    assert "rival (rival-dist)" in str(caught.value) and "(pyro-cle)" in str(caught.value)


@pytest.mark.parametrize("name", ["binomial", "laplace", "student_t"])
def test_a_name_that_was_free_in_the_first_release_stays_with_its_plugin(install, name):
    install("older", hook(f"{{'{name}': Still}}", "pyro_cle_observation_models()"))
    assert registry.find("observation_models", name).__module__ == "older"


def test_one_module_under_two_entry_points_is_one_plugin(install):
    install("calm", hook("{'still': Still}"), points=["first", "second"])
    assert registry.find("integrators", "still").__module__ == "calm"


def test_an_unknown_name_lists_the_known_ones(install):
    install("calm", hook("{'still': Still}"))
    with pytest.raises(ValueError, match="Did you mean 'strang'") as caught:
        models.sir().simulate([1.0], integrator="strnag")
    assert all(name in str(caught.value) for name in [*INTEGRATORS, "still"])


def test_a_description_holds_the_settings():
    assert registry.describe(plugins.EulerMaruyama("reflect")) == "EulerMaruyama(guard='reflect')"
