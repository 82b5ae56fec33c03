"""A fitted model: its structure, and draws of its parameters."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dcto_torch.inference.convergence import Convergence
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.layout import Values, count_of, select
from dcto_torch.models.reality import Reality
from dcto_torch.problem.problem import Problem
from dcto_torch.studies.draws import Draws
from dcto_torch.studies.settings import Settings

PREDICTION_DRAWS = 200
"""The Monte Carlo error of a predicted mean is then 7% of the spread that the parameters cause.

A design rests on the same draws, so that what it expects agrees with `predict`.
"""


@dataclass(frozen=True)
class Fit:
    """`values` holds all the draws, one of the `chains` after another.

    `coordinates` are the same draws as the sampler saw them. A MAP fit has an `estimate`, also in
    coordinates, and its draws are refits.
    """

    reality: Reality
    settings: Settings
    values: Values
    coordinates: Tensor
    chains: int
    convergence: Convergence | None = None
    estimate: Tensor | None = None

    @classmethod
    def at_coordinates(
        cls,
        reality: Reality,
        settings: Settings,
        coordinates: Tensor,
        convergence: Convergence | None = None,
        estimate: Tensor | None = None,
    ) -> "Fit":
        """From `chains x draws x parameters` coordinates."""
        flat = coordinates.flatten(0, 1)
        return cls(
            reality, settings, reality.layout.unpack(flat)[0], flat, len(coordinates), convergence, estimate
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """The model holds closures, which cannot be pickled, so another process builds it again."""
        reality, *rest = (getattr(self, field.name) for field in fields(self))
        return _rebuilt, ((reality.problem, reality.emulated, reality.device, reality.full), *rest)

    @property
    def problem(self) -> Problem:
        return self.reality.problem

    @property
    def count(self) -> int:
        return count_of(self.values)

    @cached_property
    def draws(self) -> Draws:
        reported = self.reality.report(self.values)
        return Draws.of({name: v.reshape(self.chains, -1) for name, v in reported.items()}, self.convergence)

    @cached_property
    def predictive(self) -> Conditional:
        """The mixture behind `predict` and the BoTorch model."""
        return Conditional(self.reality, self.evenly(min(self.count, PREDICTION_DRAWS)))

    def evenly(self, count: int) -> Values:
        """That many evenly spaced draws, with repeats if there are too few."""
        return select(self.values, torch.arange(count, device=self.settings.device) * self.count // count)

    def central(self) -> Values:
        """One set of parameters: the MAP estimate, or else the mean of θ_c with the median of the rest."""
        if self.estimate is not None:
            return self.reality.layout.unpack(self.estimate.unsqueeze(0))[0]
        return {
            name: v.mean(0, keepdim=True)
            if name.startswith(("calibration", "field/"))
            else v.sort(0).values[len(v) // 2, None]
            for name, v in self.values.items()
        }


def _rebuilt(model: tuple[Any, ...], *rest: Any) -> Fit:
    with torch.no_grad():
        return Fit(Reality(*model), *rest)
