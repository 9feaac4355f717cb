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
            if name in table:
                raise ValueError(
                    f"Two plugins use the name {name!r}: {table[name].source} and {source}. "
                    "Uninstall or rename one."
                )
            table[name] = Entry(factory, source)
    return dict(sorted(table.items()))


def find(kind: Kind, name: str) -> Callable[..., Any]:
    """The class registered under `name`."""
    table = available(kind)
    if name not in table:
        raise unknown_name(name, table, f"the {kind.replace('_', ' ')}")
    return table[name].factory


def describe(plugin: object) -> str:
    """A plugin's class and settings, as text that is the same in every process."""
    settings = getattr(plugin, "__dict__", None)
    if settings is None:
        return repr(plugin)
    shown = ", ".join(f"{name}={value!r}" for name, value in settings.items())
    return f"{type(plugin).__qualname__}({shown})"
