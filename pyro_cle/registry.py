"""Finding plugins, built-in or not, through the `pyro_cle` entry-point group."""

import warnings
from collections.abc import Callable
from functools import cache
from importlib.metadata import entry_points
from typing import Any, Literal, NamedTuple, get_args

import pluggy

from pyro_cle import hookspecs
from pyro_cle.model.expression import unknown_name

Kind = Literal["integrators", "observation_models"]

# Third parties were free to use these names before they were built in, and theirs still win.
_YIELDING = ("binomial", "laplace", "student_t", "tau_leap")


class Entry(NamedTuple):
    factory: Callable[..., Any]
    #: The module and the distribution that supply it.
    source: str


@cache
def _manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager("pyro_cle")
    manager.add_hookspecs(hookspecs)
    for point in entry_points(group="pyro_cle"):
        source = f"{point.value} ({point.dist.name})" if point.dist else point.value
        try:
            if not manager.is_registered(plugin := point.load()):
                manager.register(plugin, name=source)
                _check_hooks(manager.get_hookcallers(plugin) or [])
        except (Exception, SystemExit) as error:
            # A registration that fails half-way leaves its first hooks behind.
            if manager.has_plugin(source):
                manager.unregister(name=source)
            _skip(source, error)
    return manager


def _check_hooks(hooks: list[pluggy.HookCaller]) -> None:
    known = [f"pyro_cle_{kind}" for kind in get_args(Kind)]
    if not hooks:
        raise ValueError(f"It has neither {' nor '.join(known)} marked with @hookimpl.")
    for hook in hooks:
        if hook.name not in known:
            raise unknown_name(hook.name, known, "its hooks")


def _offers(hook: Callable[[], Any]) -> dict[str, Callable[..., Any]]:
    offered = dict(hook())
    for name, factory in offered.items():
        if not isinstance(name, str) or not callable(factory):
            raise TypeError(f"Its hook must map names to classes, not {name!r} to {factory!r}.")
    return offered


def _skip(source: str, error: BaseException) -> None:
    warnings.warn(
        f"The plugin {source} failed to load and is left out: {error!r}. Repair or uninstall it.",
        stacklevel=2,
    )


@cache
def available(kind: Kind) -> dict[str, Entry]:
    """What the installed plugins offer, sorted by name."""
    table: dict[str, Entry] = {}
    # One implementation at a time: a joint hook call would not say who offered a name, or failed.
    for implementation in getattr(_manager().hook, f"pyro_cle_{kind}").get_hookimpls():
        source = implementation.plugin_name
        try:
            offered = _offers(implementation.function)
        except Exception as error:
            _skip(source, error)
            continue
        for name, factory in offered.items():
            if name in table and _yields(name, source):
                continue
            if name in table and not _yields(name, table[name].source):
                raise ValueError(
                    f"Two plugins use the name {name!r}: {table[name].source} and {source}. "
                    "Uninstall or rename one."
                )
            table[name] = Entry(factory, source)
    return dict(sorted(table.items()))


def _yields(name: str, source: str) -> bool:
    return name in _YIELDING and source.startswith("pyro_cle.plugins.")


def find(kind: Kind, name: str) -> Callable[..., Any]:
    """The class registered under `name`."""
    table = available(kind)
    if name not in table:
        raise unknown_name(name, table, f"the {kind.replace('_', ' ')}")
    return table[name].factory


def name_of(integrator: object) -> str:
    """As messages call it: by its class, and by the name that it is registered under."""
    kind = type(integrator)
    names = [name for name, entry in available("integrators").items() if entry.factory is kind]
    return f"{names[0]!r} ({kind.__name__})" if names else kind.__name__


def describe(plugin: object) -> str:
    """A plugin's class and settings, as text that is the same in every process."""
    settings = getattr(plugin, "__dict__", None)
    if settings is None:
        return repr(plugin)
    shown = ", ".join(f"{name}={_shown(value)}" for name, value in settings.items())
    return f"{type(plugin).__qualname__}({shown})"


def _shown(setting: Any) -> str:
    """An observation model inside another would otherwise show its address."""
    if _is_bare_model(setting):
        return describe(setting)
    if isinstance(setting, list | tuple) and any(map(_is_bare_model, setting)):
        return f"[{', '.join(map(_shown, setting))}]"
    return repr(setting)


def _is_bare_model(setting: Any) -> bool:
    return hasattr(setting, "observed") and type(setting).__repr__ is object.__repr__
