"""Treats GPyTorch modules as functions of their hyperparameters.

A sampler evaluates one kernel at many values at once, and needs gradients through them. GPyTorch's setters
write in place, which allows neither, so each evaluation works on a copy that holds the values themselves.
"""

import copy
import threading
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.module import Module
from gpytorch.priors import Prior
from linear_operator import to_dense
from torch import Tensor

AnyModule = TypeVar("AnyModule", bound=torch.nn.Module)

EVALUATING = threading.RLock()
"""GPyTorch changes a kernel, and its own settings, while it evaluates it. So threads must take turns."""


def substituted(module: AnyModule, parameters: Mapping[str, Tensor], batch: Sequence[int] = ()) -> AnyModule:
    """Copies a module with these very tensors as its raw `parameters`, and that `batch` on each kernel."""
    memo: dict[int, Any] = {id(each): parameters[name] for name, each in module.named_parameters()}
    memo |= {id(each): each for each in module.modules() if isinstance(each, Interval | Prior)}
    with EVALUATING:
        other = copy.deepcopy(module, memo)
    for each in other.modules():
        if isinstance(each, Kernel):
            each.batch_shape = torch.Size(batch)
    return other


def with_parameters(module: AnyModule, raw: Mapping[str, Tensor], batch: Sequence[int]) -> AnyModule:
    """Copies a module as `substituted` does, but the copy owns its parameters.

    Those that were frozen stay so.
    """
    owned = {
        name: torch.nn.Parameter(raw.get(name, each).detach().clone(), each.requires_grad)
        for name, each in module.named_parameters()
    }
    return substituted(module, owned, batch)


def for_each_output(module: AnyModule, outputs: int) -> AnyModule:
    """Copies a module without a batch, and gives its every parameter a first axis."""
    raw = {name: each.expand(outputs, *each.shape) for name, each in module.named_parameters()}
    return with_parameters(module, raw, (outputs,))


def raw_parameters(module: torch.nn.Module) -> dict[str, Tensor]:
    return {name: each.detach() for name, each in module.named_parameters()}


def constraint_of(module: torch.nn.Module, name: str) -> Interval | None:
    path, _, last = name.rpartition(".")
    owner = module.get_submodule(path)
    return owner.constraint_for_parameter_name(last) if isinstance(owner, Module) else None


def constrained(module: torch.nn.Module, name: str, raw: Tensor) -> Tensor:
    """Returns the hyperparameter, such as a lengthscale, for which a raw parameter stands."""
    constraint = constraint_of(module, name)
    return raw if constraint is None else constraint.transform(raw)


def unconstrained(module: torch.nn.Module, name: str, value: Tensor) -> Tensor:
    constraint = constraint_of(module, name)
    return value if constraint is None else constraint.inverse_transform(value)


def hyperparameters_of(module: torch.nn.Module) -> dict[str, Tensor]:
    """Returns each hyperparameter's own value, under the name of its raw parameter."""
    return {name: constrained(module, name, raw) for name, raw in raw_parameters(module).items()}


def dense(kernel: Kernel, a: Tensor, b: Tensor, diagonal: bool = False) -> Tensor:
    with EVALUATING:
        return to_dense(kernel(a, b, diag=diagonal))


def module_name(module: torch.nn.Module) -> str:
    """Names the classes that a kernel or a mean is made of, without the wrappers that only scale it."""
    if isinstance(module, ScaleKernel):
        return module_name(module.base_kernel)
    if isinstance(module, AdditiveKernel | ProductKernel):
        return (" + " if isinstance(module, AdditiveKernel) else " × ").join(map(module_name, module.kernels))
    return type(module).__name__
