"""Measurements as a block: rows of observations, the terms that they sum, and a likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, gaussian_log_density, inverse_root, outer, times
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.source import Located
from dcto_torch.inference.parameters import Values
from dcto_torch.models.blocks.base import Block
from dcto_torch.models.emulator.scatter import BasisScatter
from dcto_torch.models.likelihoods.blur import Blur, Blurring, summed
from dcto_torch.models.likelihoods.protocol import LeftOutRows, LikelihoodFactory
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.terms.protocol import Part
from dcto_torch.models.terms.reality import Reality
from dcto_torch.models.terms.robust import RobustBias


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurements(Block):
    """log p(y_r | y_s), by output.

    It `integrates` the GPs out, unless there are none, or the likelihood has them among its parameters.
    `log_unit_jacobian` takes its log density to that of the measurements in physical units. A gradient
    costs that many further calls of the simulator for its `differences`. The `blurs` move each row's truth by
    itself, and a `run_scatter` moves a whole series.
    """

    observations: Observations
    reality: Reality
    likelihood: LikelihoodFactory
    integrates: bool
    log_unit_jacobian: float
    differences: int
    is_solved_singly: bool
    blurs: tuple[Blurring, ...]
    run_scatter: BasisScatter | None

    def log_likelihoods(self, values: Values) -> Tensor:
        return self.given(self.view(values)).log_likelihoods()

    def given(self, own: Values, parts: list[Part] | None = None) -> "Marginal":
        """Returns the block at its `own` values, for which reality's `parts` may be known already."""
        return Marginal(self, own, parts or self.reality.parts(own))

    @property
    def solves(self) -> int:
        """About how often one evaluation calls a plain `Curve`."""
        return self.is_solved_singly * (1 + self.reality.uses_slopes * len(self.reality.simulator.constants))

    @property
    def simulator_footprint(self) -> int:
        """The part of the `footprint` that depends on the constants alone."""
        return self.reality.simulator_footprint(len(self.observations.inducing)) * self.integrates

    @property
    def can_simplify(self) -> bool:
        simulator = self.reality.simulator
        has_costly_slopes = self.reality.uses_slopes and not simulator.scales.differentiable
        is_costly = simulator.has_costly_covariance or has_costly_slopes
        return is_costly and self.integrates and bool(simulator.constants) and simulator.sampled is None

    def simplified(self, values: Values) -> "Measurements":
        if not self.can_simplify:
            return self
        reality, count = self.reality.frozen(self.view(values)), len(self.observations.inducing)
        saved = self.reality.footprint(count, count) - reality.footprint(count, count)
        return replace(self, reality=reality, footprint=self.footprint - saved)


@dataclass(frozen=True, kw_only=True, eq=False)
class AveragedMeasurements(Measurements):
    """Measurements whose likelihood is averaged over the models of a robust `bias`."""

    bias: RobustBias

    def log_likelihoods(self, values: Values) -> Tensor:
        return self.bias.weighted(self.by_model(self.view(values))).logsumexp(0)

    def by_model(self, own: Values) -> Tensor:
        """Returns the log likelihoods, `models x ... x outputs`."""
        return self.given(self.bias.under_each(own)).log_likelihoods()

    @property
    def unaveraged(self) -> Measurements:
        return Measurements(**{name: value for name, value in vars(self).items() if name != "bias"})


class Marginal:
    """The measurements' distribution for given parameters, with reality's terms integrated out.

    Its tensors are at the inducing points, and the parameters may have any leading axes.
    """

    def __init__(self, block: Measurements, values: Values, parts: list[Part]) -> None:
        self._block, self.observations = block, block.observations
        # The likelihood must not hold this object, or its tensors would wait for the garbage collector.
        self._prior = _Prior(block, parts)
        self.likelihood = block.likelihood(block.observations, values, self._prior)

    def log_likelihoods(self) -> Tensor:
        """Returns log p(y_r | y_s, values), `... x outputs`."""
        if not self._block.integrates:
            return self.likelihood.log_density()
        reduced = self.likelihood.reduced
        return gaussian_log_density(reduced.residual, self._covariance) + reduced.log_leftover

    @property
    def located(self) -> list[Located]:
        """Each part at the inducing points."""
        return self._prior.located

    @property
    def noise(self) -> Tensor:
        """The covariance of all that parts the pseudo-measurements from reality, but for the nugget."""
        return self.likelihood.reduced.noise + self._prior.run_covariance

    @cached_property
    def root(self) -> Tensor:
        """The matrix W, for which Wᵀ W is the inverse of the pseudo-measurements' covariance."""
        return inverse_root(self._covariance)

    @cached_property
    def whitened_residual(self) -> Tensor:
        return times(self.root, self.likelihood.reduced.residual)

    def solve(self, residual: Tensor) -> Tensor:
        """Returns Wᵀ W `residual`."""
        return times(self.root.mT, times(self.root, residual))

    def log_width(self) -> Tensor:
        """Returns half the log determinant of the measurements' covariance."""
        return -self.root.diagonal(dim1=-2, dim2=-1).log().sum((-2, -1))

    def information(self, slopes: Tensor) -> Tensor:
        """Returns Jᵀ S⁻¹ J, for the `... x outputs x parameters x inducing` slopes of the mean."""
        whitened = outer(slopes, self.root)
        return outer(whitened, whitened).sum(-3)

    def coefficients(self, part: int) -> tuple[Tensor, Tensor]:
        """Returns the means and variances of the standard normals that weigh a part's `terms`."""
        terms = self.located[part].terms
        assert terms is not None
        whitened = outer(terms.mT, self.root)
        return times(whitened, self.whitened_residual), 1 - whitened.square().sum(-1)

    def leave_one_out(self) -> LeftOutRows:
        return self.likelihood.leave_one_out(self.root)

    def simulate(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws other measurements that one set of parameters might have given, `count x outputs x rows`."""
        # The GPs' covariance is often singular, which an eigendecomposition does not mind.
        variances, axes = torch.linalg.eigh(self._prior.covariance())
        normals = normal((count, *variances.shape[-2:]), generator)
        return self.likelihood.simulate(times(axes, variances.clamp(min=0).sqrt() * normals), generator)

    @cached_property
    def _covariance(self) -> Tensor:
        """The Schur complement of the runs in the joint covariance: C_η + C_δ + noise."""
        return self._prior.covariance() + self.likelihood.reduced.noise


@dataclass(frozen=True)
class _Prior:
    """The `Latents` of a `block`: the sum of the `parts`, before any measurement counts."""

    block: Measurements
    parts: list[Part]

    @property
    def observations(self) -> Observations:
        return self.block.observations

    @cached_property
    def located(self) -> list[Located]:
        points = Points.of(self.observations.inducing)
        return [
            part.source.locate(part.embed(points)) if part.at_inducing is None else part.at_inducing()
            for part in self.parts
        ]

    def mean(self) -> Tensor:
        """Returns the prior mean at the measured sites."""
        if self.observations.exact:
            return reduce(torch.add, (at.mean for at in self.located))
        sites = Points.of(self.observations.sites)
        return reduce(torch.add, (part.source.mean(part.embed(sites)) for part in self.parts))

    def covariance(self) -> Tensor:
        """Returns the prior covariance at the inducing points, with the nugget."""
        nugget, count = self.parts[0].source.nugget, len(self.observations.inducing)
        pairs = () if self.block.reality.is_exact else zip(self.parts, self.located, strict=True)
        each = [part.source.covariance(at, at) for part, at in pairs] or [nugget.new_zeros(())]
        # The smallest are summed first, since many draws often share them.
        least, *rest = sorted(
            each if self.block.run_scatter is None else [*each, self.run_covariance], key=Tensor.numel
        )
        return reduce(torch.add, rest, add_diagonal(least.expand(*least.shape[:-2], count, count), nugget))

    def blur(self) -> Blur | None:
        return summed([each(self.parts[0].source, self.parts[0].embed) for each in self.block.blurs])

    @cached_property
    def run_covariance(self) -> Tensor:
        """The covariance of one run of a random simulator about its mean, at the inducing points."""
        if (scatter := self.block.run_scatter) is None:
            return self.observations.values.new_zeros(())
        return scatter.covariance(self.located[0].points)
