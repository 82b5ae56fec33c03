"""A calibration as a BoTorch model."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import add_diagonal, gaussian_log_density
from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.models.botorch.base import NewData, RealityModel, joined
from dcto_torch.models.botorch.gaussian import MomentMatchedModel
from dcto_torch.models.botorch.moments import Moments, alike_groups, given, misfit, pool
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.variables import spread_over

# The numbers in one piece of a batch. `optimize_acqf` asks about hundreds of points at once.
_PIECE = 1_000_000
_PROBE_SITES = 16
_LEAST_ESS = 10


class CalibratedModel(RealityModel):
    """Reality as an equal mixture of Gaussian processes, over the controls and then the design variables.

    BoTorch draws all its Monte Carlo samples for every component, so similar draws of the parameters are
    pooled into one. The mixture's mean and covariance are still exactly those of all the draws.
    """

    _is_ensemble = True

    def __init__(self, conditional: Conditional, pooled: bool = True) -> None:
        super().__init__(conditional.reality.spec, conditional.reality.device)
        self._conditional, self._is_pooled = conditional, pooled
        self._groups = self._grouped()

    @property
    def batch_shape(self) -> torch.Size:
        """The number of components."""
        return self._groups.shape[:1]

    def unpooled(self) -> Self:
        """The same model with a component for every draw: exact in its tails, and slower to sample."""
        return self._remade(self._conditional, self._observed, pooled=False)

    def moment_matched(self) -> MomentMatchedModel:
        """One Gaussian process with the same mean and covariance, for what cannot take a mixture."""
        return MomentMatchedModel(self, self._as_one, self._noise.mean(0))

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Self:
        """The model given `n x m` more measurements `Y`, with `noise` variances or else the calibrated ones.

        The draws are resampled by how well they foresaw `Y`, and each is conditioned on it.
        """
        new = self._observations(X, Y, noise)
        if any(part.dim() > 2 for part in vars(new).values()):
            raise InputError("The mixture takes one set of observations. For batches, use moment_matched().")
        with torch.no_grad():
            residual = misfit(self._by_draw(new.sites), *self._measured(new))
            weights = gaussian_log_density(*residual).sum(-1).softmax(0)
        count, effective = len(weights), float(1 / weights.square().sum())
        if not effective > 0:
            raise InputError("No draw of the calibration can give these observations. Check X and its units.")
        if effective < min(_LEAST_ESS, count / 2):
            warnings.warn(
                f"These observations leave about {effective:.0f} of the {count} draws in play, so the model "
                "is now too sure of its parameters. Add them to the measurements and calibrate again, or "
                "use a Campaign.",
                stacklevel=2,
            )
        marks = (torch.arange(count, dtype=weights.dtype, device=weights.device) + 0.5) / count
        values = select(self._conditional.values, torch.searchsorted(weights.cumsum(0), marks))
        conditional = Conditional(self._conditional.reality, values)
        return self._remade(conditional, new.after(self._observed), self._is_pooled)

    @property
    def _noise(self) -> Tensor:
        return self._conditional.reality.noise_variance(self._conditional.values)

    def _remade(self, conditional: Conditional, observed: NewData | None, pooled: bool) -> Self:
        other = self._with(_conditional=conditional, _observed=observed, _is_pooled=pooled)
        other._groups = other._grouped()
        return other

    def _moments(self, sites: Tensor, noisy: bool) -> Moments:
        return self._pooled(sites, self._groups, noisy)

    def _as_one(self, sites: Tensor) -> Moments:
        mean, covariance = self._pooled(sites, self._groups.reshape(1, -1), False)
        return mean.squeeze(-2), covariance.squeeze(-3)

    def _pooled(self, sites: Tensor, groups: Tensor, noisy: bool) -> Moments:
        points = sites.shape[-2] + (0 if self._observed is None else len(self._observed.sites))
        footprint = self._conditional.reality.footprint(points) + len(self._spec.outputs) * points**2
        batch, pieces = sites.shape[:-2], []
        flat = sites.reshape(batch.numel(), *sites.shape[-2:])
        for piece in flat.split(max(_PIECE // max(groups.numel() * footprint, 1), 1)):
            mean, covariance = self._by_draw(piece)
            pieces.append(pool(mean, add_diagonal(covariance, self._noise) if noisy else covariance, groups))
        mean, covariance = (torch.cat(part) for part in zip(*pieces, strict=True))
        return mean.reshape(*batch, *mean.shape[1:]), covariance.reshape(*batch, *covariance.shape[1:])

    def _by_draw(self, sites: Tensor) -> Moments:
        """`... x draws x outputs x q`, and its covariance over q."""
        seen = self._observed
        every = sites if seen is None else joined(seen.sites, sites)
        moments = self._conditional.joint(Points.of(every.unsqueeze(-3)))
        return moments if seen is None else given(moments, *self._measured(seen))

    def _measured(self, seen: NewData) -> tuple[Tensor, Tensor]:
        return seen.values.mT, seen.noise_or(self._noise.unsqueeze(-2)).mT

    def _grouped(self) -> Tensor:
        """Draws are alike if they predict alike."""
        if not self._is_pooled:
            return torch.arange(count_of(self._conditional.values), device=self._device).unsqueeze(-1)
        sites = spread_over(self._spec.select(self._spec.sites), _PROBE_SITES, self._device)
        with torch.no_grad():
            mean, covariance = self._by_draw(self._sites(sites))
        sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        return alike_groups(torch.cat([mean, sd], dim=-1).flatten(1).nan_to_num(0.0, 0.0, 0.0))
