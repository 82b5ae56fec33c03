"""A calibration as a BoTorch model."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import gaussian_log_density
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import integers, normal
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.models.botorch.base import Functions, NewData, PhysicalModel, joined
from dcto_torch.models.botorch.gaussian import GaussianView
from dcto_torch.models.botorch.moments import Moments, alike_groups, given, misfit, pool
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.variables import spread_over

# The numbers in one piece of a batch. `optimize_acqf` asks about hundreds of points at once.
_PIECE = 1_000_000
# Draws are pooled by how alike they predict at these many sites, which tell smooth functions apart.
_PROBE_SITES = 16
# Below this, reweighted draws say little of a spread, and it is time to calibrate again.
_LEAST_ESS = 10


class CalibratedModel(PhysicalModel):
    """Reality as an equal mixture of Gaussian processes, over the controls and then the design variables.

    BoTorch draws all its Monte Carlo samples for every component, so similar draws of the parameters are
    pooled into one. The mixture's mean and covariance are still exactly those of all the draws.
    """

    _is_ensemble = True

    def __init__(self, conditional: Conditional, pooled: bool = True) -> None:
        super().__init__()
        compiled = conditional.compiled
        self._set_up(compiled.spec, compiled.spec.sites, compiled.device)
        self._conditional, self._is_pooled = conditional, pooled
        self._groups = self._grouped()

    @property
    def batch_shape(self) -> torch.Size:
        """The number of components."""
        return self._groups.shape[:1]

    def unpooled(self) -> Self:
        """Returns the model with a component for every draw: exact in its tails, and slower to sample."""
        return self._remade(self._conditional, self._observed, pooled=False)

    def moment_matched(self) -> GaussianView:
        """Returns one Gaussian process with the same mean and covariance, for what cannot take a mixture."""
        return self._viewed_as(
            GaussianView(_MomentMatched(self._with()), self._spec, self._names, self._device)
        )

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Self:
        """Conditions on `n x m` more measurements `Y`, with `noise` variances or the calibrated ones.

        The draws are resampled by how well they foresaw `Y`, and each is conditioned on it.
        """
        new = self._new_data(X, Y, noise)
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
        conditional = Conditional(self._conditional.compiled, values)
        return self._remade(conditional, new.after(self._observed), self._is_pooled)

    @property
    def _noise(self) -> Tensor:
        return self._conditional.noise(self._conditional.compiled.reality.support).mean(-1)

    def _noise_at(self, sites: Tensor, values: Tensor) -> Tensor:
        """Returns the noise variances, `... x draws x outputs x (q or 1)`."""
        return self._conditional.noise(Points.of(sites.unsqueeze(-3)), values)

    def _remade(self, conditional: Conditional, observed: NewData | None, pooled: bool) -> Self:
        other = self._with(_conditional=conditional, _observed=observed, _is_pooled=pooled)
        other._groups = other._grouped()
        return other

    def _moments(self, sites: Tensor, noisy: bool) -> Moments:
        return self._pooled(sites, self._groups, noisy)

    def _functions(self, count: int, generator: torch.Generator) -> Functions:
        """Draws random functions, each for one of the draws that its component pools."""
        members = integers(self._groups.shape[1], (len(self._groups), count), generator)
        return self._functions_of(self._groups.gather(1, members).T.flatten(), generator)

    def _functions_of(self, draws: Tensor, generator: torch.Generator, apart: int = 0) -> Functions:
        conditional, seen = (
            Conditional(self._conditional.compiled, select(self._conditional.values, draws)),
            self._observed,
        )
        before = conditional.draw(generator, apart=apart + (0 if seen is None else seen.sites.shape[-2]))
        if seen is None:
            return lambda sites: before(Points.of(sites))
        noise = self._measured(seen)[1][draws]
        values = seen.values.mT - noise.sqrt() * normal(noise.shape, generator)

        def after(sites: Tensor) -> Tensor:
            every = Points.of(joined(seen.sites, sites))
            return given((before(every), conditional.joint(every)[1]), values, noise)[0]

        return after

    def _pooled(self, sites: Tensor, groups: Tensor, noisy: bool) -> Moments:
        points = sites.shape[-2] + (0 if self._observed is None else len(self._observed.sites))
        footprint = self._conditional.compiled.footprint(points) + len(self._spec.outputs) * points**2
        batch, pieces = sites.shape[:-2], []
        flat = sites.reshape(batch.numel(), *sites.shape[-2:])
        for piece in flat.split(max(_PIECE // max(groups.numel() * footprint, 1), 1)):
            mean, covariance = self._by_draw(piece)
            if noisy:
                covariance = covariance + torch.diag_embed(self._noise_at(piece, mean).expand_as(mean))
            pieces.append(pool(mean, covariance, groups))
        mean, covariance = (torch.cat(part) for part in zip(*pieces, strict=True))
        return mean.reshape(*batch, *mean.shape[1:]), covariance.reshape(*batch, *covariance.shape[1:])

    def _by_draw(self, sites: Tensor) -> Moments:
        """Returns the mean, `... x draws x outputs x q`, and its covariance over q."""
        seen = self._observed
        every = sites if seen is None else joined(seen.sites, sites)
        moments = self._conditional.joint(Points.of(every.unsqueeze(-3)))
        return moments if seen is None else given(moments, *self._measured(seen))

    def _measured(self, seen: NewData) -> tuple[Tensor, Tensor]:
        return seen.values.mT, seen.noise_or(self._noise_at(seen.sites, seen.values.mT.nan_to_num(0.0)).mT).mT

    def _grouped(self) -> Tensor:
        """Draws are alike if they predict alike."""
        if not self._is_pooled:
            return torch.arange(count_of(self._conditional.values), device=self._device).unsqueeze(-1)
        sites = spread_over(self._spec.select(self._spec.sites), _PROBE_SITES, self._device)
        with torch.no_grad():
            mean, covariance = self._by_draw(self._spec.scaling_of(self._names).scale(sites))
        sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        return alike_groups(torch.cat([mean, sd], dim=-1).flatten(1).nan_to_num(0.0, 0.0, 0.0))


@dataclass(frozen=True)
class _MomentMatched:
    """A `Gaussian` with the mean and covariance of all the draws of a `mixture`."""

    mixture: CalibratedModel

    @property
    def noise(self) -> Tensor:
        return self.mixture._noise.mean(0)

    def moments(self, points: Tensor) -> Moments:
        mean, covariance = self.mixture._pooled(points, self.mixture._groups.reshape(1, -1), False)
        return mean.squeeze(-2), covariance.squeeze(-3)

    def functions(self, count: int, generator: torch.Generator, apart: int) -> Functions:
        return self.mixture._functions_of(
            integers(self.mixture._groups.numel(), (count,), generator), generator, apart
        )
