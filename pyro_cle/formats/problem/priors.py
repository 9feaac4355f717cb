"""Priors as a problem file writes them, such as `uniform(0, 5)`: parsed, never evaluated."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, NamedTuple

from pyro_cle.formats.problem.toml_table import as_number
from pyro_cle.model.expression import unknown_name

if TYPE_CHECKING:
    from torch.distributions import Distribution


class _Family(NamedTuple):
    torch_name: str
    arguments: tuple[str, ...]
    #: The arguments that may be zero or negative.
    signed: tuple[str, ...] = ()


_FAMILIES = {
    "uniform": _Family("Uniform", ("low", "high"), signed=("low", "high")),
    "log_uniform": _Family("Uniform", ("low", "high")),
    "normal": _Family("Normal", ("mean", "sd"), signed=("mean",)),
    "truncated_normal": _Family("", ("mean", "sd", "low", "high"), signed=("mean", "low", "high")),
    "log_normal": _Family("LogNormal", ("log_mean", "log_sd"), signed=("log_mean",)),
    "half_normal": _Family("HalfNormal", ("scale",)),
    "half_cauchy": _Family("HalfCauchy", ("scale",)),
    "exponential": _Family("Exponential", ("rate",)),
    "gamma": _Family("Gamma", ("shape", "rate")),
    "beta": _Family("Beta", ("a", "b")),
}
_NO_BOUNDS = {"low": -math.inf, "high": math.inf}
_BY_LETTERS = {name.replace("_", ""): name for name in _FAMILIES}


class PriorSpec(NamedTuple):
    family: str
    arguments: tuple[float, ...]

    def distribution(self) -> Distribution:
        import torch
        from torch import distributions

        if self.family == "truncated_normal":
            from pyro_cle.formats.truncated import TruncatedNormal

            return TruncatedNormal(*self.arguments)
        arguments = torch.tensor(self.arguments, dtype=torch.float64)
        build = getattr(distributions, _FAMILIES[self.family].torch_name)
        if self.family == "log_uniform":
            logarithm = build(*arguments.log())
            return distributions.TransformedDistribution(logarithm, distributions.ExpTransform())
        return build(*arguments)


def parse_prior(text: str, where: str) -> PriorSpec:
    if not (call := re.fullmatch(r"([\w -]+)\(([^()]*)\)", text.strip())):
        raise ValueError(
            f'{where} is {text!r:.80}. Write a distribution of plain numbers, as "uniform(0, 5)".'
        )
    if (name := _BY_LETTERS.get(re.sub(r"[ _-]", "", call[1]).lower())) is None:
        raise unknown_name(call[1], _FAMILIES, where)
    family = _FAMILIES[name]
    defaults = _NO_BOUNDS if name == "truncated_normal" else {}
    values = _bind(call[2].split(","), family.arguments, defaults)
    if values is None:
        form = f"{name}({', '.join(family.arguments)})"
        raise ValueError(f"{where} is {text!r:.80}. Write {form}, with one plain number for each.")
    if defaults and all(values[bound] == none for bound, none in defaults.items()):
        raise ValueError(f"{where} is {text!r:.80}, with no bound. Add one, such as low=0.")
    for argument, value in values.items():
        if value <= 0 and argument not in family.signed:
            raise ValueError(f"{where} is {text!r:.80}, but its {argument} must be positive.")
    if "low" in values and values["low"] >= values["high"]:
        raise ValueError(f"{where} is {text!r:.80}, but its low must be below its high.")
    return PriorSpec(name, tuple(values[argument] for argument in family.arguments))


def _bind(
    parts: list[str], arguments: tuple[str, ...], defaults: dict[str, float]
) -> dict[str, float] | None:
    """Numbers by position or by name, or None unless each argument gets exactly one."""
    if len(parts) > len(arguments):
        return None
    values = {}
    for part, argument in zip(parts, arguments, strict=False):
        keyword, _, written = part.rpartition("=")
        name = keyword.strip() or argument
        is_default = name in defaults and written.strip() == str(defaults[name])
        if (
            name in values
            or (number := defaults[name] if is_default else as_number(written)) is None
        ):
            return None
        values[name] = number
    return defaults | values if {*defaults, *values} == set(arguments) else None
