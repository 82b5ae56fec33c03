"""Constants that only a formula uses, such as a strength, and that the simulator knows nothing of.

They stay inputs like any other, on which the simulator happens not to depend.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from dcto_torch.problem.curve import Curve
from dcto_torch.problem.expensive import Expensive
from dcto_torch.problem.reading import Reading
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


def with_columns(
    runs: Table, constants: Mapping[str, Any], run_inputs: Sequence[str], reading: Reading
) -> Table:
    """Gives each run a value from the prior of each of the `constants` that it has no column for.

    Its outputs would have been the same at any.
    """
    if not (lacking := [name for name in constants if not runs.has(name)]):
        return runs
    others = [name for name in run_inputs if name not in lacking]
    numbers = reading.columns(runs, others).groupby(others, dropna=False).ngroup().to_numpy()
    random, count = np.random.default_rng(0), numbers.max() + 1
    for name in lacking:
        fractions = torch.tensor((random.permutation(count) + 0.5) / count, device="cpu").unsqueeze(-1)
        variable = make_variable(name, constants[name], "calibration", None)
        runs = runs.with_numbers(name, quantiles([variable], fractions)[:, 0].numpy()[numbers])
    return runs


@dataclass(frozen=True)
class _Ignoring:
    """Unlike a closure, it can be sent to a worker."""

    __wrapped__: Callable[..., Any]
    names: tuple[str, ...]

    def __call__(self, **inputs: Any) -> Any:
        return self.__wrapped__(**{name: each for name, each in inputs.items() if name not in self.names})
