"""What can be known of a GPU run without a GPU, and then the tests that need one."""

import copy
import pickle
import shutil
from collections import Counter
from functools import partial

import pytest
import torch
from torch import Tensor
from torch.distributions import Uniform
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from pyro_cle import ABCSMC, ABCSMCDC, CLE, Event, Reaction, Simulator, models
from pyro_cle.inference.abc import mixture_round
from pyro_cle.inference.abc.jobs import Jobs
from pyro_cle.plugins import (
    Exact,
    Gaussian,
    LogNormal,
    MultivariateGaussian,
    NegativeBinomial,
    Poisson,
)
from pyro_cle.simulation import engine as engines
from pyro_cle.simulation import torch_driver
from pyro_cle.simulation.grid import Grid, Segment
from pyro_cle.simulation.simulator import experiment_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_cle.FitWarning")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no GPU")
needs_compiler = pytest.mark.skipif(
    not any(map(shutil.which, ("g++", "clang++", "cl"))),
    reason="torch.compile needs a C++ compiler on the CPU",
)

TIMES = [1.0, 2.0, 3.0]
PRIOR = {"k": Uniform(0.1, 1.0)}
X_O = torch.tensor([[60.0], [torch.nan], [22.0]])
#: Under the name "cuda", torch itself would look for a driver.
AWAY = torch.device("xpu")


def decay(rate="k"):
    return CLE({"A": 100}, {"k": 0.5}, [Reaction("A ->", rate=rate)])


def is_away(value):
    return getattr(value, "away", False)


class PretendDevice(TorchFunctionMode):
    """A second device with CUDA's rules on mixing, whose tensors are marked CPU tensors.

    Meta and fake tensors hold no values, so no whole fit can run on them.
    """

    READS = ("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero", "cpu")
    MAY_MIX = ("copy_", "_has_compatible_shallow_copy_type")

    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            return super().__new__(cls)

        def __init__(self, device="cpu"):
            self.away = torch.device(device).type == AWAY.type

    def __init__(self):
        super().__init__()
        self.syncs = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if func is torch.device or name == "_parse_to":
            return func(*args, **kwargs)
        if name == "__get__" and func.__self__.__name__ == "device" and is_away(args[0]):
            return AWAY
        if name == "__set__" and func.__self__.__name__ == "data":
            args[0].away = is_away(args[1])
            return func(*args)
        leaves = tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        away = any(map(is_away, tensors))
        if away and name in self.READS:
            self.syncs[name] += 1
        target = "cpu" if name == "cpu" else kwargs.get("device")
        if name == "to":
            for argument in args[1:2]:
                if isinstance(argument, Tensor):
                    target = AWAY if is_away(argument) else "cpu"
                elif isinstance(argument, str | torch.device):
                    target, args = argument, (args[0], "cpu", *args[2:])
        elif name in ("__getitem__", "__setitem__"):
            indices = [i for i in tree_leaves(args[1]) if isinstance(i, Tensor) and i.ndim]
            assert is_away(args[0]) or not any(map(is_away, indices)), (
                "a CPU tensor's index is away"
            )
            self.syncs.update("mask" for i in indices if is_away(i) and i.dtype == torch.bool)
            away = is_away(args[0])
        elif away and name not in self.MAY_MIX:
            assert name not in ("numpy", "__array__"), "numpy cannot read another device"
            assert all(is_away(x) or not x.ndim for x in tensors), f"{name} mixes devices"
        if name == "copy_":
            away = is_away(args[0])
        if target is not None:
            away = torch.device(target).type == AWAY.type
            if "device" in kwargs:
                kwargs["device"] = "cpu"
        for generator in (leaf for leaf in leaves if isinstance(leaf, self.Generator.__base__)):
            assert is_away(generator) == away, f"{name} has a generator of another device"

        def mark(output):
            if isinstance(output, Tensor) and is_away(output) != away:
                if target is not None and any(output is tensor for tensor in tensors):
                    output = output.clone()
                output.away = away
            return output

        result = func(*args, **kwargs)
        return result if isinstance(result, torch.Size) else tree_map(mark, result)


@pytest.fixture
def pretend(monkeypatch):
    # torch imports this on an optimiser's first use, and it must see the real Generator.
    import torch._dynamo

    monkeypatch.setattr(torch, "Generator", PretendDevice.Generator)
    with PretendDevice() as mode:
        yield mode


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x.cpu(), x]),
        lambda x: torch.ones(3)[x > 0],
        lambda x: x.sort().values.numpy(),
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_pretend_device_refuses_what_cuda_refuses(pretend, mistake):
    with pytest.raises(AssertionError):
        mistake(torch.ones(3).to(AWAY))


@pytest.mark.parametrize("integrator", ["euler_maruyama", "lie_trotter", "strang"])
def test_the_step_loop_reads_no_value(integrator):
    """A meta tensor has none to read, and refuses to mix with one on the CPU."""
    simulator = Simulator(models.sir(), TIMES, Exact("I"), ["beta"], integrator)
    experiment = experiment_of(simulator)
    start = experiment.start(experiment.numbers(torch.empty(5, 1, device="meta")))
    driver, paths = experiment.engine._driver("torch", torch.float32), torch.arange(5).to("meta")
    states = driver(*start, Grid((Segment(0, 0.0, 1.0, 2),), (0,)), 0, paths, 1e30)
    assert (states.shape, states.device.type) == ((1, 2, 5), "meta")


def test_more_steps_and_more_times_add_no_sync(pretend):
    counts = []
    for times, step in (([1.0], 1.0), (TIMES, 0.2)):
        simulator = Simulator(decay().to(AWAY), times, Gaussian("A", 1.0), ["k"], step=step)
        pretend.syncs.clear()
        assert simulator(torch.full((4, 1), 0.5)).device == AWAY
        counts.append(pretend.syncs.total())
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    ("integrator", "forcing"), [("strang", "2 + sin(t)"), ("gillespie", "where(t < 0.1, 1, 2)")]
)
def test_events_forcing_large_amounts_and_the_choice_of_step_stay_on_the_device(
    pretend, integrator, forcing
):
    model = CLE(
        {"A": 5, "B": "1e6 * k"},
        {"k": 0.1},
        [Reaction("A ->", propensity=f"k * A * ({forcing})")],
        events=[Event(0.25, {"A": "A + 3"})],
    )
    paths = model.to(AWAY).simulate([0.5], {"k": [0.1, 0.2]}, integrator=integrator, seed=0)
    assert paths.device == AWAY
    assert paths.isfinite().all()


@pytest.mark.parametrize(
    "observation",
    [
        Poisson("A"),
        NegativeBinomial("A", 5.0),
        LogNormal("A", 0.1),
        MultivariateGaussian(["A", "2 * A"], [[2.0, 1.0], [1.0, 2.0]]),
    ],
    ids=lambda observation: type(observation).__name__,
)
def test_each_observation_model_stays_on_the_device(pretend, observation):
    conditions = [{}, {"A": 50}]
    simulator = Simulator(decay(), [1.0], observation, ["k"], step=1.0, conditions=conditions)
    experiment, theta = experiment_of(simulator), torch.full((4, 1), 0.5, device=AWAY)
    x = simulator(theta)
    assert (
        experiment.log_density(
            experiment.numbers(theta), x[:, :, None, :, :1], x[0], x[:, :, None]
        ).device
        == AWAY
    )


FITS = {
    "network": (ABCSMCDC, Gaussian("A", 2.0), {"paths_per_particle": 16}),
    "no noise": (
        ABCSMCDC,
        Exact("A"),
        {"summary": lambda x: x.nanmean(1), "paths_per_particle": 16},
    ),
    "paper": (ABCSMCDC, Gaussian("A", 2.0), {"weighting": "paper"}),
    "forward": (
        ABCSMC,
        Gaussian("A", 2.0),
        {"summary": torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3, 2))},
    ),
}


def fit(kind, device, **call):
    sampler, observation, options = FITS[kind]
    simulator = Simulator(decay(), TIMES, observation, ["k"], step=0.5)
    inference = sampler(
        simulator, PRIOR, device=device, show_progress_bars=False, **copy.deepcopy(options)
    )
    idata = inference(X_O, 50, num_initial_pop=800, max_rounds=2, num_samples=50, seed=0, **call)
    return idata, inference.build_posterior()


@pytest.mark.parametrize("kind", FITS)
def test_a_whole_fit_keeps_its_work_on_the_device(pretend, monkeypatch, tmp_path, kind):
    devices = set()

    def watched(function):
        def call(*arguments, **options):
            result = function(*arguments, **options)
            devices.update(x.device for x in tree_leaves(result) if isinstance(x, Tensor))
            return result

        return call

    for name in ("paths", "mixture", "candidates"):
        monkeypatch.setattr(Jobs, name, watched(getattr(Jobs, name)))
    monkeypatch.setattr(mixture_round, "weigh", watched(mixture_round.weigh))
    idata, posterior = fit(kind, AWAY, checkpoint=tmp_path / "checkpoint")
    assert devices == {AWAY}
    assert idata["posterior"]["k"].notnull().all()
    assert posterior.log_prob(posterior.sample((3,)).to(AWAY), x=X_O.to(AWAY)).isfinite().all()


@pytest.mark.parametrize(("triton", "driver"), [(True, "fused"), (False, "torch")])
def test_cuda_gets_the_fused_driver_if_triton_is_there(monkeypatch, triton, driver):
    engine = Simulator(decay(), TIMES, Exact("A"), ["k"])._experiment.engine
    monkeypatch.setattr(engines, "find_spec", lambda name: triton or None)
    assert engine.driver_for(torch.device("cuda")) == driver


def test_a_failed_compilation_falls_back_to_the_torch_driver(monkeypatch):
    def broken(*inputs):
        raise RuntimeError("Failed to find C compiler.")

    choose = engines.Engine.driver_for
    monkeypatch.setattr(engines.Engine, "driver_for", lambda e, *_: choose(e, torch.device("cuda")))
    monkeypatch.setattr(engines, "find_spec", lambda name: True)
    monkeypatch.setattr(engines._fusion, "has_failed", False)
    monkeypatch.setattr(torch, "compile", lambda *_, **__: broken)
    monkeypatch.setattr(torch_driver, "_compiled", {})
    run = partial(decay().simulate, [1], num_paths=3, step=0.5, seed=0)
    with pytest.raises(RuntimeError, match="C compiler"):
        run(driver="fused")
    with pytest.warns(UserWarning, match="C compiler.*torch driver") as caught:
        assert torch.equal(run(), run(driver="torch")) and run().isfinite().all()
    assert len(caught) == 1


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_named():
    with pytest.raises(ValueError, match="no GPU"):
        fit("network", "cuda")


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that torch.compile captures. They run as they are, which saves the compiler."""
    captured = []

    def backend(graph, inputs):
        captured.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    monkeypatch.setattr(torch_driver, "_compiled", {})
    return captured


@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
def test_one_graph_serves_every_step_seed_batch_and_copy_of_a_model(graphs, integrator):
    model = decay()
    for seed, (paths, step) in enumerate([(8, 0.5), (33, 0.1), (1, 0.25), (2, 1.0)]):
        options = {"num_paths": paths, "step": step, "seed": seed, "integrator": integrator}
        with torch.set_grad_enabled(seed % 2 == 0):
            fused = model.simulate([0.1, 0.3], driver="fused", **options)
        torch.testing.assert_close(fused, model.simulate([0.1, 0.3], driver="torch", **options))
        model = pickle.loads(pickle.dumps(model))
    assert len(graphs) == 1


def test_many_models_do_not_meet_the_limit_on_recompiling(graphs):
    import torch._dynamo

    count = torch._dynamo.config.recompile_limit + 2
    for number in range(count):
        model = decay(f"k + {number + 1}")
        model.simulate([0.1], num_paths=2, integrator="ode", step=0.1, driver="fused")
    assert len(graphs) == count


@needs_compiler
def test_the_fused_step_gives_the_paths_of_the_kernel(monkeypatch):
    from torch._inductor import config

    # Probing the processor and precompiling headers would take most of the time.
    monkeypatch.setattr(config.cpp, "vec_isa_ok", True)
    monkeypatch.setattr(config, "cpp_cache_precompile_headers", False, raising=False)
    model = decay()
    for paths, step, stance in (
        (100, 0.1, "default"),
        (1, 0.3, "fail_on_recompile"),
        (50_001, 1.0, "fail_on_recompile"),
    ):
        run = partial(model.simulate, TIMES, num_paths=paths, step=step, seed=2**40 + paths)
        with torch.compiler.set_stance(stance):
            fused = run(driver="fused")
        torch.testing.assert_close(fused, run(driver="kernel"), rtol=1e-4, atol=1e-3)


@needs_gpu
@pytest.mark.parametrize("integrator", ["euler_maruyama", "strang", "ode"])
def test_a_gpu_gives_the_paths_of_the_cpu(integrator):
    options = {"num_paths": 1000, "step": 0.05, "seed": 0, "integrator": integrator}
    paths = models.lotka_volterra().cuda().simulate(TIMES, **options)
    assert paths.is_cuda
    expected = models.lotka_volterra().simulate(TIMES, **options)
    torch.testing.assert_close(paths.cpu(), expected, rtol=1e-3, atol=1e-2)


@needs_gpu
def test_the_step_loop_never_waits_for_the_gpu():
    experiment = Simulator(decay(), TIMES, Exact("A"), ["k"])._experiment
    start = experiment.start(experiment.numbers(torch.full((64, 1), 0.5, device="cuda")))
    driver, paths = experiment.engine._driver("fused", torch.float32), torch.arange(64).cuda()
    run = partial(driver, *start, experiment.grid(0.1), 0, paths, 1e30)
    while_compiling = run()
    torch.cuda.set_sync_debug_mode("error")
    try:
        states = run()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(states, while_compiling)


@needs_gpu
@pytest.mark.parametrize("kind", FITS)
def test_a_fit_on_a_gpu_agrees_with_one_on_the_cpu(kind):
    there, here = (fit(kind, device)[0] for device in ("cuda", "cpu"))
    assert there.attrs["driver"] == "fused"
    gap = there["posterior"]["k"].mean() - here["posterior"]["k"].mean()
    assert abs(gap) < 2 * here["posterior"]["k"].std()


def test_the_exact_route_runs_its_particles_on_the_device(pretend):
    simulator = Simulator(decay(), TIMES, Gaussian("A", 2.0), ["k"], step=1.0)
    here, away = (
        ABCSMCDC(simulator, PRIOR, device=device, show_progress_bars=False)(X_O, 20, seed=0)
        for device in ("cpu", AWAY)
    )
    assert pretend.syncs["cpu"]
    assert away.attrs["driver"] == "torch"
    assert away.attrs["log_evidence"] == pytest.approx(here.attrs["log_evidence"], abs=0.01)
