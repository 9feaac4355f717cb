"""A distribution's twin in float64. In float32, a prior loses all that lies below 1e-38."""

import copy
import weakref
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints


def in_float64(given: Any) -> Any:
    """The same structure, with each tensor of real numbers widened. `given` is left as it is."""
    return _widened(given, {})


def _widened(part: Any, twins: dict[int, Any]) -> Any:
    if isinstance(part, Tensor):
        return part.double() if part.is_floating_point() else part
    if type(part) in (list, tuple):
        return type(part)(_widened(entry, twins) for entry in part)
    # A transform's link to its inverse, which it makes anew.
    if isinstance(part, weakref.ref):
        return None
    if id(part) not in twins:
        if isinstance(part, torch.nn.Module):
            twins[id(part)] = copy.deepcopy(part).double()
        elif isinstance(part, Distribution | Transform | constraints.Constraint):
            twin = twins[id(part)] = object.__new__(type(part))
            vars(twin).update({name: _widened(entry, twins) for name, entry in vars(part).items()})
    return twins.get(id(part), part)
