"""Any BoTorch model as a `Source`, through nothing but its `posterior`."""

import math
from dataclasses import dataclass, replace

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from dcto_torch.gp.algebra import spread_between, times
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.modules import EVALUATING
from dcto_torch.gp.nystrom import nystrom_paths
from dcto_torch.gp.points import Fold, Points
from dcto_torch.gp.posteriors import joint_moments
from dcto_torch.gp.source import Located
from dcto_torch.problem.scaling import Scaling

# A posterior is joint over its points, so it costs their square. More are asked for as a batch of this many.
POINTS_AT_ONCE = 48
# Bounds the memory of one call.
_BATCHES_AT_ONCE = 128


@dataclass(frozen=True)
class PosteriorSource:
    """A `Source`. An ensemble counts as one Gaussian with its mean and covariance."""

    model: Model
    inputs: Scaling
    outputs: Scaling
    nugget: Tensor

    @classmethod
    def of(cls, model: Model, inputs: Scaling, outputs: Scaling, probe: Points) -> "PosteriorSource":
        """Wraps a BoTorch model.

        The nugget is the model's observation noise, averaged over the `probe`.
        """
        x = probe.dense().unsqueeze(0)
        source = cls(model, inputs, outputs, x.new_zeros(model.num_outputs))
        try:
            noise = (source._joint(x, noisy=True)[1] - source._joint(x)[1])[0].diagonal()
        except UnsupportedError:
            return source
        return replace(source, nugget=noise.reshape(probe.count, -1).mean(0).clamp(min=0))

    def correlation(self, probe: Points) -> float:
        """Returns the largest correlation between two outputs at one point."""
        covariance = self._joint(probe.dense().unsqueeze(-2))[1]
        scale = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-30).rsqrt()
        return float((covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)).triu(1).abs().max())

    def mean(self, points: Points) -> Tensor:
        return self.locate(points).mean

    def locate(self, points: Points) -> Located:
        """Evaluates the model at the points. `terms` holds the variances, which come with the means."""
        x = points.dense()
        rows = x.reshape(1, -1, x.shape[-1])
        mean, covariance = self._by_output(_in_batches(rows)[0])
        mean, variance = (
            part.movedim(1, 0).flatten(1)[:, : rows.shape[1]].reshape(-1, *x.shape[:-1]).movedim(0, -2)
            for part in (mean, covariance.diagonal(dim1=-2, dim2=-1))
        )
        return Located(points, mean, variance)

    def covariance(self, a: Located, b: Located) -> Tensor:
        first, second = a.points.dense(), b.points.dense()
        if a is b:
            covariance = self._by_output(first.reshape(-1, *first.shape[-2:]))[1]
            return covariance.reshape(*first.shape[:-2], *covariance.shape[1:])
        fold = Fold.of(first, second)
        rows = fold.rows(first)
        batches = _in_batches(rows)
        size, columns = (
            batches.shape[-2],
            fold.columns(second).unsqueeze(1).expand(-1, batches.shape[1], -1, -1),
        )
        cross = self._by_output(torch.cat([batches, columns], dim=-2).flatten(0, 1))[1][..., :size, size:]
        by_row = cross.unflatten(0, batches.shape[:2]).transpose(2, 3).flatten(1, 2)[:, : rows.shape[1]]
        return fold.unfolded(by_row).transpose(-3, -2)

    def variance(self, a: Located) -> Tensor:
        assert a.terms is not None
        return a.terms

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        return nystrom_paths(self, draws, generator, support)

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        def shifted(points: Points) -> Tensor:
            # The covariance needs only the points.
            cross = self.covariance(Located(points, weights), at)
            return path(points) + times(cross.expand(*cross.shape[:-1], weights.shape[-1]), weights)

        return shifted

    def remembering(self, sites: Tensor) -> "PosteriorSource":
        return self

    def _by_output(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean, `n x outputs x q`, and each output's own covariance, at `n x q x d` points."""
        means, covariances, shape = [], [], (x.shape[-2], len(self.nugget))
        for piece in x.split(_BATCHES_AT_ONCE):
            mean, covariance = self._joint(piece)
            means.append(mean.unflatten(-1, shape).mT)
            covariances.append(covariance.reshape(-1, *shape, *shape).diagonal(dim1=2, dim2=4).movedim(-1, 1))
        return torch.cat(means), torch.cat(covariances)

    def _joint(self, x: Tensor, noisy: bool = False) -> tuple[Tensor, Tensor]:
        """Returns the standardised moments, with the outputs of one point side by side.

        A point that is not finite gives NaN.
        """
        lost = ~x.isfinite().all(-1).all(-1, keepdim=True)
        with EVALUATING:
            posterior = self.model.posterior(
                self.inputs.unscale(x.nan_to_num(0.5, 0.5, 0.5)), observation_noise=noisy
            )
            mean, covariance = joint_moments(posterior)
        if mean.dim() > 2:
            mean, covariance = mean.mean(-2), covariance.mean(-3) + spread_between(mean)
        mean = self.outputs.scale(mean.unflatten(-1, (x.shape[-2], -1)))
        factors = self.outputs.scale_difference(torch.ones_like(mean[0])).flatten()
        return mean.flatten(-2).masked_fill(lost, torch.nan), covariance * factors * factors.unsqueeze(-1)


def _in_batches(rows: Tensor) -> Tensor:
    """Reshapes `n x rows x d` to `n x batches x size x d`.

    The last row is repeated to fill the last batch.
    """
    count = rows.shape[1]
    batches = math.ceil(count / POINTS_AT_ONCE)
    size = math.ceil(count / batches)
    places = torch.arange(batches * size, device=rows.device).clamp(max=count - 1)
    return rows[:, places].unflatten(1, (batches, size))
