"""Values of the unknowns as users give them, in rows."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.model.expansion import by_entry
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.indices import indices_of


def as_rows(theta: Tensor | Mapping[str, Any], names: Sequence[str]) -> Tensor:
    """`(..., unknown)`, from such a tensor, or from a dict of values that broadcast together."""
    if isinstance(theta, Mapping):
        theta = by_entry(indices_of(names), theta, "theta", batched=True)
        for name in theta:
            if name not in names:
                raise unknown_name(name, names, "theta")
        if missing := [name for name in names if name not in theta]:
            raise ValueError(f"theta has no value of {', '.join(missing)}. Give each unknown one.")
        theta = torch.stack(torch.broadcast_tensors(*_alike([theta[name] for name in names])), -1)
    rows = theta if isinstance(theta, Tensor) else torch.from_numpy(np.array(theta, dtype=float))
    if rows.shape[-1:] != (len(names),):
        raise ValueError(
            f"theta has shape {tuple(rows.shape)}, but its last axis must hold {len(names)} "
            f"value(s): {', '.join(names)}."
        )
    return rows if rows.is_floating_point() else rows.to(torch.get_default_dtype())


def _alike(values: Sequence[Any]) -> list[Tensor]:
    """Numbers take the tensors' precision, and all join those that are off the CPU."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    device = next((t.device for t in tensors if t.device.type != "cpu"), None)
    dtype = reduce(torch.promote_types, (t.dtype for t in tensors), torch.get_default_dtype())
    columns = (v if isinstance(v, Tensor) else torch.as_tensor(v, dtype=dtype) for v in values)
    return [column.to(device, dtype) for column in columns]
