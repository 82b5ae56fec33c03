"""What the user states lives on the host. A step on another device must not keep going back for it."""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

Held = TypeVar("Held")


@lru_cache(maxsize=1024)
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: tuple[float, ...], like: Tensor) -> Tensor:
    """Returns `like.new_tensor(values)`, sent once. It is shared, so it must not be changed."""
    return _constant(values, like.dtype, like.device)


class OnAnyDevice(Generic[Held]):
    """Calls a `method` of a distribution on a copy that lives where the value does.

    One that hides tensors from the copy, or works through NumPy, is called on the host instead.
    """

    def __init__(self, held: Held, method: Callable[[Held, Tensor], Tensor]) -> None:
        self._held, self._method = held, method
        self._copies: dict[torch.device, Held | None] = {}

    def __call__(self, value: Tensor) -> Tensor:
        if value.device not in self._copies:
            self._copies[value.device] = _moved(self._held, value.device)
        if (there := self._copies[value.device]) is not None:
            try:
                return self._method(there, value)
            except (RuntimeError, TypeError):
                self._copies[value.device] = None
        return self._method(self._held, value.cpu()).to(value.device)


def _moved(held: Any, device: torch.device) -> Any:
    if isinstance(held, Tensor):
        return held.to(device)
    if isinstance(held, weakref.ref):
        # A transform's link to its inverse, which is made again on demand.
        return None
    if type(held) in (list, tuple):
        return type(held)(_moved(each, device) for each in held)
    if not isinstance(held, Distribution | Transform | Constraint):
        return held
    there = object.__new__(type(held))
    vars(there).update({name: _moved(value, device) for name, value in vars(held).items()})
    if isinstance(there, Distribution):
        # Its check of each argument would wait for the device, and cannot be traced.
        vars(there)["_validate_args"] = False
    return there
