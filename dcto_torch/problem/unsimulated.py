"""Constants that only a formula uses, such as a strength, and that the simulator knows nothing of.

They stay inputs like any other, on which the simulator happens not to depend.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from dcto_torch.problem.curve import Curve
from dcto_torch.problem.expensive import Expensive
from dcto_torch.problem.variables import make_variable, quantiles
from dcto_torch.tables import Table


def ignoring(simulator: Any, names: Collection[str]) -> Any:
    """Returns the simulator, so that it may be given those of the `names` that it does not take."""
    if isinstance(simulator, Curve | Expensive):
        inner = ignoring(simulator.function, names)
        return simulator if inner is simulator.function else replace(simulator, function=inner)
    with suppress(TypeError, ValueError):
        taken = inspect.signature(simulator).parameters
        if (spare := set(names) - set(taken)) and all(
            each.kind is not each.VAR_KEYWORD for each in taken.values()
        ):
            return _Ignoring(simulator, tuple(sorted(spare)))
    return simulator


def middles_of(constants: Mapping[str, Any], runs: Table | None) -> dict[str, float]:
    """Returns the median of each of the `constants` that the `runs` have no column for."""
    half = torch.full((1,), 0.5, dtype=torch.float64, device="cpu")
    return {
        name: float(quantiles([make_variable(name, stated, "calibration", None)], half))
        for name, stated in constants.items()
        if runs is not None and not runs.has(name)
    }


@dataclass(frozen=True)
class _Ignoring:
    """Unlike a closure, it can be sent to a worker."""

    __wrapped__: Callable[..., Any]
    names: tuple[str, ...]

    def __call__(self, **inputs: Any) -> Any:
        return self.__wrapped__(**{name: each for name, each in inputs.items() if name not in self.names})
