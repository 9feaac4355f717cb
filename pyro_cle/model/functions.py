"""Torch modules as functions of expressions: a call becomes a tree, and each weight a parameter."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from pyro_cle.model.array_operations import OPERATIONS, trees
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import Expression, Symbol, substitute

#: The layers of torch that compile.
LAYERS = (
    *(nn.Sequential, nn.Linear, nn.Identity, nn.Tanh, nn.Sigmoid, nn.Softplus),
    *(nn.ReLU, nn.LeakyReLU, nn.ELU, nn.SiLU, nn.GELU),
)
MAX_WEIGHTS = 2_000


class Function:
    """`weights` are the names of the module's weights, in the order of `weights_of`."""

    def __init__(self, name: str, module: nn.Module, weights: Sequence[str]) -> None:
        self.name, self.weights = name, tuple(weights)
        # Tracing leaves marks on a module, and the check gives it other weights.
        self._module = copy.deepcopy(module).to("cpu", torch.float64)
        self._bodies: dict[int, Expression] = {}

    def __call__(self, *args: Expression) -> Expression:
        return substitute(self.body(len(args)), {argument(i).name: x for i, x in enumerate(args)})

    def body(self, count: int) -> Expression:
        """In terms of the weights, and of `count` times `argument`."""
        if count not in self._bodies:
            module = copy.deepcopy(self._module)
            points, wanted = self._tried(module, count)
            body = self._traced(module, count)
            values = dict(zip(self.weights, weights_of(module).detach(), strict=True))
            values |= {argument(i).name: points[:, i] for i in range(count)}
            if not torch.allclose(evaluate_at(body, values), wanted, 1e-6, 1e-7, equal_nan=True):
                raise self._refusal("its result for one row depends on more than that row")
            self._bodies[count] = body
        return self._bodies[count]

    @torch.no_grad()
    def _tried(self, module: nn.Module, count: int) -> tuple[Tensor, Tensor]:
        """Gives the module random weights, and returns some points and its values there."""
        generator = torch.Generator().manual_seed(0)
        options: dict[str, Any] = {"generator": generator, "dtype": torch.float64, "device": "cpu"}
        for weights in module.parameters():
            weights.copy_(torch.randn(weights.shape, **options))
        points = torch.randn(7, count, **options).exp()
        try:
            results = module(points.clone())
        except (RuntimeError, IndexError, TypeError) as error:
            raise ValueError(
                f"The function {self.name} is called with {count} argument(s), but its module "
                f"does not take the shape (..., {count}): {error}"
            ) from None
        if not isinstance(results, Tensor) or results.shape not in ((7, 1), (7,)):
            shape = ", ".join(map(str, getattr(results, "shape", ())[1:]))
            raise ValueError(
                f"The function {self.name} must map (..., {count}) to (..., 1), but gives "
                f"(..., {shape}). End it in a layer with one output."
            )
        return points, results.flatten()

    def _traced(self, module: nn.Module, count: int) -> Expression:
        try:
            graph = _Tracer().trace(module)
        except Exception as error:
            raise self._refusal(f"torch.fx cannot trace it ({error})") from error
        names = iter(self.weights)
        known = {
            id(weights): trees([Symbol(next(names)) for _ in range(weights.numel())])
            for weights in module.parameters()
        }
        found: dict[fx.Node, Any] = {}
        for node in graph.nodes:
            args: Any = fx.map_arg(node.args, found.__getitem__)
            options: Any = fx.map_arg(node.kwargs, found.__getitem__)
            name = str(getattr(node.target, "__name__", node.target))
            if node.op == "placeholder":
                found[node] = args[0] if found else trees([[argument(i) for i in range(count)]])
            elif node.op == "get_attr":
                held: Any = module
                for part in name.split("."):
                    held = getattr(held, part)
                array = known[id(held)] if id(held) in known else trees(held.tolist())
                found[node] = array.reshape(tuple(held.shape))
            elif node.op != "output":
                if name not in OPERATIONS:
                    raise self._refusal(f"it uses the operation {name!r}")
                try:
                    found[node] = OPERATIONS[name](*args, **options)
                except (TypeError, ValueError, IndexError) as error:
                    raise self._refusal(f"of the way it uses {name!r} ({error})") from error
        return args[0].item()

    def _refusal(self, reason: str) -> ValueError:
        return _refusal(self.name, reason)


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return False


def argument(position: int) -> Symbol:
    return Symbol(f"@argument {position}")


def weights_of(module: nn.Module) -> Tensor:
    """As one vector, in the order of `parameters()`."""
    parts = [weights.flatten() for weights in module.parameters()]
    return torch.cat(parts) if parts else torch.zeros(0)


def check_module(name: str, module: object) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"The function {name} must be a torch module, such as Spline([0, 7, 14]), not "
            f"{module!r}. For a formula, use definitions."
        )
    for layer in module.modules():
        kind = type(layer)
        is_holder = kind in (nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)
        if kind.__module__.startswith("torch.") and kind not in LAYERS and not is_holder:
            raise _refusal(name, f"it has the layer {kind.__name__}")
    if (count := len(weights_of(module))) > MAX_WEIGHTS:
        raise ValueError(
            f"The function {name} has {count} weights, over the limit of {MAX_WEIGHTS}. "
            "Take a smaller network."
        )


def _refusal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"The function {name} cannot be compiled, because {reason}. Build it from Spline, "
        f"{', '.join(layer.__name__ for layer in LAYERS)} and plain arithmetic."
    )


class Functions(nn.ModuleDict):
    """A model's modules by name. Their buffers are compiled in as numbers."""

    def __init__(self, modules: Mapping[str, nn.Module]) -> None:
        super().__init__()
        # add_module would refuse a name such as `values`, or a label with a point.
        self._modules.update(modules)
        self._compiled = [buffer.detach().cpu().float().numpy().copy() for buffer in self.buffers()]

    def weights(self) -> list[Tensor]:
        """Of each module."""
        for (name, buffer), then in zip(self.named_buffers(), self._compiled, strict=False):
            if not np.array_equal(buffer.detach().cpu().float().numpy(), then):
                raise ValueError(
                    f"The buffer {name} has changed since the model was built. Build the model "
                    "again, or make the buffer a parameter of its module."
                )
        return [weights_of(module) for module in self.values()]
