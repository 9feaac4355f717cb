"""What programs may rely on. Lines may be added to public_api.txt, and never changed or removed."""

import argparse
import inspect
from importlib import import_module
from pathlib import Path
from typing import Protocol

from pyro_cle import cli

MODULES = ("", ".models", ".plugins", ".plots", ".hookspecs", ".testing")
LISTED = Path(__file__).with_name("public_api.txt")


def public_objects():
    for suffix in MODULES:
        module = import_module(f"pyro_cle{suffix}")
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def own_members(owner):
    """Those that the project defines, not those inherited from torch or Python."""
    found = {}
    for base in reversed(owner.__mro__) if inspect.isclass(owner) else ():
        if base.__module__.startswith("pyro_cle"):
            names = (name for name in vars(base) if name == "__call__" or name[0] != "_")
            found |= {name: getattr(owner, name) for name in names}
    return found


def arguments(name, function):
    """One line an argument, with its place if it can be given by position, and its default."""
    if not (inspect.isroutine(function) or inspect.isclass(function)):
        return
    if inspect.isclass(function) and (
        issubclass(function, Warning) or Protocol in function.__bases__
    ):
        return
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(given):
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            where = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            yield f"{name}({where}: {parameter.name}{default})"


def surface():
    for name, public in public_objects():
        members = {f"{name}.{key}": member for key, member in own_members(public).items()}
        for label, member in {name: public, **members}.items():
            yield label
            yield from arguments(label, member)
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield f"pyro-cle {command}"
        yield from (
            f"pyro-cle {command} {flag}" for a in parser._actions for flag in a.option_strings
        )


def test_the_public_api_is_the_listed_one():
    listed, found = set(LISTED.read_text().splitlines()), set(surface())
    assert not listed - found, "programs written against these would break"
    assert not found - listed, "these are new: list them, or make them private"


def test_every_public_name_is_documented():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text()
    for name, public in public_objects():
        assert inspect.getdoc(public), name
        assert f"`{name.rpartition('.')[2]}`" in page, name
