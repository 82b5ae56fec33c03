"""A SciPy distribution as a torch one."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, constraints

from dcto_torch.errors import InputError

# In standard normal quantiles. A cubic through points this close is right to about a millionth.
_FARTHEST, _STEP = 7.0, 0.02


class SciPyPrior(Distribution):
    """Its quantiles are tabulated once, since SciPy's have no gradient and may each need a search."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, frozen: Any, what: str) -> None:
        super().__init__(validate_args=False)
        self.frozen, grid = frozen, np.arange(-_FARTHEST, _FARTHEST + _STEP / 2, _STEP)
        below, above = (frozen.ppf, frozen.isf) if hasattr(frozen, "ppf") else (frozen.icdf, frozen.iccdf)
        with np.errstate(all="ignore"):
            try:
                is_one = np.ndim(below(0.5)) == 0
                values = np.r_[below(ndtr(grid[grid < 0])), above(ndtr(-grid[grid >= 0]))] if is_one else grid
            except TypeError:
                raise InputError(
                    f"The prior of {what} lacks its parameters. Write it as in stats.gamma(2, scale=3)."
                ) from None
        if not is_one:
            raise InputError(f"The prior of {what} describes several numbers. Give a distribution of one.")
        grid, values = grid[np.isfinite(values)], values[np.isfinite(values)]
        if len(grid) < 2 / _STEP:
            raise InputError(f"The prior of {what} has no quantiles. Check its parameters.")
        self.bounds = tuple(map(float, frozen.support()))
        self._first = float(grid[0])
        self._cubics = torch.tensor(
            PchipInterpolator(grid, np.maximum.accumulate(values)).c.T.copy(), device="cpu"
        )

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(*self.bounds)

    @property
    def is_logarithmic(self) -> bool:
        name = getattr(getattr(self.frozen, "dist", None), "name", "")
        return name in ("loguniform", "reciprocal") or (name == "lognorm" and self.bounds[0] == 0)

    def value(self, u: Tensor) -> Tensor:
        """Returns the quantile that answers to the standard normal's `u`."""
        cubics = self._cubics.to(u)
        along = (u.nan_to_num(0.0) - self._first).clamp(0, len(cubics) * _STEP)
        piece = (along.detach() / _STEP).long().clamp(max=len(cubics) - 1)
        (a, b, c, d), t = cubics[piece].unbind(-1), along - piece.to(u) * _STEP
        return ((a * t + b) * t + c) * t + d

    def icdf(self, value: Tensor) -> Tensor:
        return self.value(torch.special.ndtri(value))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.value(torch.randn(tuple(sample_shape), dtype=torch.float64, device="cpu"))

    def log_prob(self, value: Tensor) -> Tensor:
        """Returns the log density, with a slope by differences that keep inside the support."""
        points, (low, high) = value.detach().cpu().numpy(), self.bounds
        with np.errstate(all="ignore"):
            width = float(
                self._cubics[len(self._cubics) * 4 // 7, 3] - self._cubics[len(self._cubics) * 3 // 7, 3]
            )
            step = 1e-5 * np.minimum(np.minimum(points - low, high - points), width)
            here, above, below = self.frozen.logpdf(np.stack([points, points + step, points - step]))
            slope = np.nan_to_num((above - below) / (2 * step), nan=0.0, posinf=0.0, neginf=0.0)
        return value.new_tensor(here).nan_to_num(-math.inf, neginf=-math.inf) + value.new_tensor(slope) * (
            value - value.detach()
        )


def is_from_scipy(given: Any) -> bool:
    return not isinstance(given, Distribution | type) and (hasattr(given, "logpdf") or hasattr(given, "ppf"))


def as_torch(given: Any, what: str) -> Any:
    """Converts a SciPy distribution. Anything else comes back as it is."""
    if not is_from_scipy(given):
        return given
    if type(given).__name__ == "multivariate_normal_frozen":
        try:
            return MultivariateNormal(
                torch.tensor(given.mean, device="cpu"), torch.tensor(given.cov, device="cpu")
            )
        except ValueError:
            raise InputError(
                f"The prior of {what} has a singular covariance. Drop a parameter from it."
            ) from None
    if hasattr(getattr(given, "dist", given), "pmf") and hasattr(given, "ppf"):
        raise InputError(
            f"The prior of {what} is discrete. Give a continuous one; a design variable can instead take "
            "Choice([...]) or Integer(low, high)."
        )
    if not hasattr(given, "ppf") and not hasattr(given, "iccdf"):
        raise InputError(f"The prior of {what} has no quantile function. Give a torch or Pyro distribution.")
    return SciPyPrior(given, what)
