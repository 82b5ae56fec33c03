"""The law of each row's error, where errors are independent and not plainly Gaussian.

*Errors* are the rows' values less the model's, `... x outputs x rows`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dcto_torch.gp.randomness import integers, normal, uniform
from dcto_torch.inference.parameters import Values
from dcto_torch.models.likelihoods.blur import Blur
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.observations.tilting import DEGREES, STUDENT_VARIANCE, Shape, Tilted


@dataclass(frozen=True)
class RowErrors:
    """The errors of `observations` that have a `shape`, at given `values`, after any `blur`."""

    observations: Observations
    values: Values
    blur: Blur | None

    @property
    def shape(self) -> Shape:
        assert self.observations.shape is not None
        return self.observations.shape

    def gauge_variances(self, errors: Tensor) -> Tensor:
        """Returns each measurement's own variance, or squared scale. That of a count is only rough."""
        seen = self.observations
        variances = self.values["noise_scale"].unsqueeze(-1) / seen.errors.diagonal.where(seen.observed, 1.0)
        if "noise_relative" not in self.values:
            return variances
        sizes = seen.values - errors - self.shape.zero
        return variances + (self.values["noise_relative"].unsqueeze(-1) * sizes).square()

    def variances(self, errors: Tensor) -> Tensor:
        """Returns `gauge_variances` with the blur's."""
        return self.gauge_variances(errors) + (0.0 if self.blur is None else self.blur.mean_square)

    def predictive_variances(self, errors: Tensor) -> Tensor:
        """Returns the variances under any tails. For a count, they are those of what it is drawn about."""
        factors = torch.where(self.shape.student, STUDENT_VARIANCE, 1.0) * ~self.shape.counted
        gauge = factors.unsqueeze(-1) * self.gauge_variances(errors)
        return gauge + (1e-30 if self.blur is None else self.blur.mean_square)

    def log_density(self, errors: Tensor) -> Tensor:
        variances = self.gauge_variances(errors)
        if self.blur is not None:
            return self.tilted(errors, torch.zeros_like(errors), variances).log_mass
        densities, values = self.shape.log_density(errors, variances), self.observations.values
        own = {
            k: law.log_mass(law.counts(values[k]), values[k] - errors[..., k, :], self._dispersion(k))
            for k, law in self.shape.counts.items()
        }
        return _with_outputs(densities, own)

    def tilted(self, errors: Tensor, uncertainties: Tensor, variances: Tensor) -> Tilted:
        """Returns the tilted moments, for the model's values known to within variances of `uncertainties`."""
        if self.blur is None:
            return self._sharp(errors, uncertainties, variances)
        offsets, widths, log_weights = (_before(each, errors.dim()) for each in self.blur)
        logs, slopes, bends, by_variance = self._sharp(errors - offsets, uncertainties + widths, variances)
        shares = (logs := logs + log_weights).softmax(0)
        slope = (shares * slopes).sum(0)
        bend = (shares * (bends - (slopes - slope).square())).sum(0)
        return Tilted(logs.logsumexp(0), slope, bend, (shares * by_variance).sum(0))

    def draw(self, errors: Tensor, generator: torch.Generator) -> Tensor:
        """Draws rows with fresh errors. A censored cell stays as it is."""
        seen, truths = self.observations, self.observations.values - errors
        if self.blur is not None:
            offsets, widths, log_weights = (_before(each, errors.dim()) for each in self.blur)
            moves = offsets + widths.sqrt() * normal(errors.shape, generator)
            picked = (log_weights - (-uniform(moves.shape, generator).log()).log()).argmax(0, keepdim=True)
            truths = truths + moves.gather(0, picked)[0]
        normals = normal((1 + DEGREES, *errors.shape), generator)
        heavy = normals[0] * normals[1:].square().mean(0).rsqrt()
        standard = heavy.where(self.shape.student.unsqueeze(-1), normals[0])
        rows = truths + standard * self.gauge_variances(errors).sqrt()
        for k, law in self.shape.counts.items():
            random = np.random.default_rng(int(integers(2**31, (), generator)))
            counts = law.distribution(truths[..., k, :], self._dispersion(k)).rvs(
                rows[..., k, :].shape, random
            )
            rows[..., k, :] = law.values(rows.new_tensor(counts))
        return rows.where(seen.observed & (self.shape.sides == 0), seen.values)

    def _sharp(self, errors: Tensor, uncertainties: Tensor, variances: Tensor) -> Tilted:
        moments, values = self.shape.tilted(errors, uncertainties, variances), self.observations.values
        own = {
            k: law.tilted(
                values[k], values[k] - errors[..., k, :], uncertainties[..., k, :], self._dispersion(k)
            )
            for k, law in self.shape.counts.items()
        }
        replaced = (_with_outputs(moments[j], {k: each[j] for k, each in own.items()}) for j in range(3))
        return Tilted(next(replaced), next(replaced), next(replaced), moments.by_variance)

    def _dispersion(self, output: int) -> Tensor:
        return self.values["noise_dispersion"][..., output, None]


def _with_outputs(every: Tensor, own: dict[int, Tensor]) -> Tensor:
    """Returns `every` output's rows, but for some that have their `own`."""
    if not own:
        return every
    rows = [own.get(k, each) for k, each in enumerate(every.unbind(-2))]
    return torch.stack(torch.broadcast_tensors(*rows), -2)


def _before(components: Tensor, axes: int) -> Tensor:
    """Returns a blur's tensor with its components ahead of that many other axes."""
    if not components.dim():
        return components
    return components.reshape(len(components), *[1] * (axes + 1 - components.dim()), *components.shape[1:])
