"""The prior of a constant that comes round again, such as a phase."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, VonMises, constraints

from dcto_torch.problem.devices import OnAnyDevice
from dcto_torch.problem.scipy_priors import SciPyPrior


class Periodic(Distribution):
    """A periodic density, on the one turn that starts at `low`. Alone, it would claim the whole line."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, base: Distribution, low: float, period: float) -> None:
        super().__init__(validate_args=False)
        self.base, self.low, self.period = base, low, period

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.low + self.period)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.low + (self.base.sample(torch.Size(sample_shape)).double() - self.low) % self.period

    def log_prob(self, value: Tensor) -> Tensor:
        return OnAnyDevice(self.base, lambda own, each: own.log_prob(each))(value)

    def shortest(self, differences: Tensor) -> Tensor:
        """Returns each difference without its whole turns."""
        return differences - self.period * (differences / self.period).round()

    def circular_mean(self, values: Tensor) -> Tensor:
        """Returns the circular mean, within the support."""
        angles = 2 * math.pi * (values - self.low) / self.period
        return self.low + self.period * (
            torch.atan2(angles.sin().mean(), angles.cos().mean()) / (2 * math.pi) % 1
        )


def on_one_turn(prior: Distribution, span: tuple[float, float] | None) -> Distribution:
    """Puts a von Mises prior on the turn about the `span` of any runs, or else its own middle.

    Any other stays.
    """
    if isinstance(prior, VonMises):
        middle, period = float(prior.loc), 2 * math.pi
    elif (
        isinstance(prior, SciPyPrior)
        and getattr(getattr(prior.frozen, "dist", None), "name", "") == "vonmises"
    ):
        # Its `scale` stretches the turn, as for degrees.
        middle, period = (
            float(prior.frozen.median()),
            2 * math.pi * prior.frozen.kwds.get("scale", (*prior.frozen.args[2:], 1)[0]),
        )
    else:
        return prior
    return Periodic(prior, (middle if span is None else sum(span) / 2) - period / 2, period)
