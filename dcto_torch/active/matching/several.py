"""Several outputs to match at once. Each counts alike, measured by its own spread or by its own noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.active.matching.observed import Observed, observe
from dcto_torch.active.matching.times import as_numbers, kind_of
from dcto_torch.active.runs import WrongForm
from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.simulation.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Several:
    """As `Observed`, for its `parts` end to end, each in multiples of its entry in `units`.

    A series is indexed by the output and then the time.
    """

    parts: dict[str, Observed]
    units: list[float]

    @cached_property
    def series(self) -> pd.Series:
        return pd.concat({name: part.series for name, part in self.parts.items()}, names=["output"])

    @cached_property
    def values(self) -> np.ndarray:
        return self.transformed(self.series.to_numpy())

    @cached_property
    def weights(self) -> np.ndarray:
        return np.concatenate([part.weights for part in self.parts.values()])

    @cached_property
    def spread(self) -> float:
        return float(np.sqrt(np.mean(self.weights * self.values**2)))

    @property
    def scale(self) -> float:
        return self.spread or 1.0

    @property
    def digest(self) -> str:
        return " ".join(f"{name}:{part.digest}" for name, part in self.parts.items())

    def transformed(self, values: np.ndarray) -> np.ndarray:
        """Transforms each output, and centres it so that the gaps between their levels explain nothing."""
        pieces = np.split(values, np.cumsum([len(part.positions) for part in self.parts.values()])[:-1])
        each = zip(self.parts.values(), pieces, self.units, strict=True)
        return np.concatenate(
            [
                (part.transformed(x) - np.average(part.values, weights=part.weights)) / unit
                for part, x, unit in each
            ]
        )

    def residuals(self, simulated: np.ndarray) -> np.ndarray:
        return (
            np.sqrt(self.weights / len(self.weights))
            * (self.transformed(simulated) - self.values)
            / self.scale
        )

    def series_of(self, outcome: Outcome) -> pd.Series:
        if not outcome.failure and (missing := [name for name in self.parts if name not in outcome.outputs]):
            raise WrongForm(
                f'returned no "{missing[0]}", though it must return a dict with {", ".join(self.parts)}'
            )
        return pd.concat(
            {name: part.series_of(outcome) for name, part in self.parts.items()}, names=["output"]
        )

    def at_target_times(self, series: pd.Series) -> np.ndarray:
        return np.concatenate([part.at_target_times(series.loc[name]) for name, part in self.parts.items()])


def observe_all(
    target: Any, weights: Any, transform: Any, warmup_until: Any, output: Any, noise_sd: Any
) -> tuple[Observed | Several, float | None]:
    """Returns what to match, and its noise in the same units.

    There are several outputs if `output` lists several, or if the `target` is a dict of pandas Series, or a
    DataFrame, indexed by time.
    """
    names = (
        _outputs_in(target)
        if output is None
        else [output]
        if isinstance(output, str)
        else checks.names(output, "output")
    )
    if len(names) < 2:
        sd = None if noise_sd is None else checks.positive(noise_sd, "noise_sd")
        return observe(target, weights, transform, warmup_until, names[0] if names else None), sd
    options = zip(
        names,
        *(
            checks.by_output(each, names, what)
            for each, what in ((weights, "weights"), (transform, "transform"))
        ),
        strict=True,
    )
    parts = {
        name: observe(_own(target, name, names), own, way, warmup_until, name) for name, own, way in options
    }
    if len({kind_of(part.series.index) for part in parts.values()}) > 1:
        raise InputError("The targets are indexed in different ways. Give them all numbers, or all dates.")
    if noise_sd is None:
        return Several(parts, [part.scale for part in parts.values()]), None
    sds = zip(names, checks.by_output(noise_sd, names, "noise_sd"), strict=True)
    return Several(parts, [checks.positive(sd, f'noise_sd of "{name}"') for name, sd in sds]), 1.0


def times_of(observed: Observed | Several) -> np.ndarray:
    """Returns the times as numbers. Each output's follow those of the one before."""
    if isinstance(observed, Observed):
        return as_numbers(observed.series.index)
    each = [as_numbers(part.series.index) for part in observed.parts.values()]
    return np.concatenate(
        [k + (times - times[0]) / (np.ptp(times) or 1) * (1 - 1 / len(times)) for k, times in enumerate(each)]
    )


def _outputs_in(target: Any) -> Sequence[str]:
    if isinstance(target, pd.DataFrame):
        is_indexed = target.index.name is not None or kind_of(target.index) != "numbers"
        return list(map(str, target.columns)) if is_indexed and target.shape[1] > 1 else []
    if not isinstance(target, Mapping) or len(target) < 2:
        return []
    # Two plain columns are the times and the values. So are two Series that are mere columns of one table.
    indexes = [getattr(each, "index", None) for each in target.values()]
    return (
        list(target)
        if all(isinstance(each, pd.Index) and not isinstance(each, pd.RangeIndex) for each in indexes)
        else []
    )


def _own(target: Any, name: str, names: Sequence[str]) -> Any:
    """Returns one output's target. A table with a column of times is read as for one output."""
    if isinstance(target, Mapping | pd.DataFrame) and set(target) <= set(names):
        checks.require_known([name], list(target), "output", "in the target")
        return target[name]
    return target
