"""Defines the density of the design given one draw of the calibration, as in DCTO (Ehrett and co-authors).

That is p(θ_d, σ_d² | θ_c, φ_δ, y_s, y_r, y_t).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import ExpTransform, identity_transform

from dcto_torch.design.evolution import candidates_over
from dcto_torch.design.objective import Objective
from dcto_torch.design.parts import Parts
from dcto_torch.design.space import DesignSpace
from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.density import ChainwiseDensity, Density, LogDensity
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.parameters import Parameter, ParameterSpace, Values, count_of, select
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.parameters import FRACTION, parameter_for
from dcto_torch.models.physical import physical_marginals, physical_moments
from dcto_torch.models.targets import target_log_likelihood
from dcto_torch.problem import checks, priors
from dcto_torch.problem.options import Gap
from dcto_torch.problem.priors import power_law

MomentsAt = Callable[[Points], tuple[Tensor, Tensor]]

# The default σ_d², a tenth of an output's sd squared. It is for each control setting, so that the number of
# settings does not change how hard the goals pull.
_GAP_VARIANCE = 0.01
# 1/σ², cut off far outside what a standardised output can mean, so that it is proper.
_REFERENCE = priors.uniform(math.log(1e-8), math.log(1e6)).then(ExpTransform())
# In output standard deviations. Under an exact model a limit would otherwise be a wall with no slope to it.
_LIMIT_SOFTNESS = 0.005
# The share of a smooth gap's variance that stays independent, to keep its covariance invertible.
_GAP_NUGGET = 0.01
# In fractions of the ranges: the step to the designs at which draws are compared. It is wide enough to show
# their slopes, and stays near the typical design.
_PROBE = 0.15
# Parts to average over. Every chain needs its own at every step, and the draws are broader than the error of
# so few.
_PARTS = 12
# Shares of the gap's variance and of a limit's: a change in reality's covariance below these is not felt.
_UNFELT_BY_AIMS, _UNFELT_BY_LIMITS = 0.01, 0.05


@dataclass(frozen=True)
class DesignPosterior:
    """Holds the second factor of the cut posterior: the design and the gap, given the calibration.

    With `certain`, reality is taken to equal its mean, as the two-step method does.
    """

    compiled: CompiledModel
    space: DesignSpace
    objective: Objective
    gap: Gap
    certain: bool = False

    @cached_property
    def parameters(self) -> ParameterSpace:
        groups = {"design": [Parameter(FRACTION)] * self.space.dimensions, "gap": self._gap_variances()}
        return ParameterSpace(groups, self.compiled.device)

    @property
    def samples_gap(self) -> bool:
        """True if some σ_d² has a prior, and so is sampled with the design."""
        return self.parameters.dimensions > self.space.dimensions

    def report(self, coordinates: Tensor) -> dict[str, Tensor]:
        """Returns the design variables and any sampled σ_d, in physical units."""
        values, _ = self.parameters.unpack(coordinates)
        design = zip(self.compiled.spec.design, self.space.drawn(values["design"])[0].unbind(-1), strict=True)
        return dict(design) | self.parameters.report(values)

    def coordinates_of(self, fractions: Tensor) -> Tensor:
        """Returns the coordinates of a design, just inside its ranges, with σ_d² at its prior's middle."""
        fractions = self.space.cube_of(fractions)
        design = torch.special.ndtri(
            fractions.masked_fill(fractions <= 0, 1e-4).masked_fill(fractions >= 1, 1 - 1e-4)
        )
        return torch.nn.functional.pad(design, (0, self.parameters.dimensions - len(design)))

    def typical_variances(self, coordinates: Tensor | None = None) -> Tensor:
        """Returns σ_d² for each aim: the median over `coordinates`, or the middle of its prior."""
        if coordinates is None:
            coordinates = self.space.at.new_zeros(1, 1, self.parameters.dimensions)
        variances = self.parameters.unpack(coordinates.flatten(0, 1))[0]["gap"]
        return variances.sort(0).values[len(variances) // 2]

    def density(self, values: Values) -> Density:
        """Returns the density for one set of calibration `values`, which every chain shares."""
        conditional = Conditional(self.compiled, values)

        def simplify(positions: Tensor) -> Density:
            return Density(
                self._log_density(conditional, positions), self.parameters.dimensions, work=self._work(1)
            )

        pays = self.compiled.reality.simulator.has_costly_covariance and not self.certain
        if pays and self._covariance_is_steady(conditional):
            return simplify(self.space.at.new_zeros(1, self.parameters.dimensions))
        return Density(
            self._log_density(conditional),
            self.parameters.dimensions,
            work=self._work(),
            simplify=simplify if pays else None,
        )

    def chainwise(self, values: Values, typical: Tensor) -> TargetDensity:
        """Returns a density for each draw in `values`, one to a chain.

        Its cheaper surrogate holds reality's covariance at `typical`.
        """
        sizes = (
            count_of(values),
            self.parameters.dimensions,
            4 * chunk_size(4 * self._work(), self.compiled.device),
        )

        @cache
        def conditional(start: int, stop: int) -> Conditional:
            return Conditional(self.compiled, select(values, slice(start, stop)))

        density = ChainwiseDensity.of(lambda *chains: self._log_density(conditional(*chains)), *sizes)
        if not self.compiled.reality.simulator.has_costly_covariance:
            return TargetDensity(density, density)
        frozen_at = typical.unsqueeze(0)
        return TargetDensity(
            density,
            ChainwiseDensity.of(lambda *chains: self._log_density(conditional(*chains), frozen_at), *sizes),
        )

    def traits(self, values: Values, typical: Tensor) -> Tensor:
        """Returns features that tell the draws apart: their mean outputs at designs near `typical`."""
        centre = self.parameters.unpack(typical)[0]["design"]
        steps = _PROBE * identity_like(centre)[:4]
        probes = self.space.drawn(torch.cat([centre + steps, centre - steps]).clamp(0, 1))[0]
        expectation, rows = (
            Conditional(self.compiled, values).expectation(),
            self.objective.aimed + self.objective.limited,
        )
        wanted = [k for row in rows for k in self.space.quantities.outputs_behind(row)] or [0]
        means = [expectation(self.space.sites(probe[None]))[:, wanted].mean(-1) for probe in probes]
        return torch.cat(means, dim=1)

    def _covariance_is_steady(self, conditional: Conditional) -> bool:
        """True if reality's covariance is so alike at all designs that the goals cannot tell the difference.

        It is when an accurate emulator is taken on trust. A sampled σ_d² may become as small as it likes.
        """
        space, objective = self.space, self.objective
        if self.samples_gap or not self.compiled.spec.output_scaling.is_linear:
            return False
        if not space.quantities.are_outputs:
            return False
        candidates = candidates_over(space.dimensions, self.compiled.device)[:, 0]
        designs = space.drawn(torch.cat([torch.full_like(candidates[:1], 0.5), candidates]))[0]
        floors = (
            self.typical_variances() / objective.priorities * (_GAP_NUGGET if self.gap.lengthscale else 1)
        )
        middle = conditional.joint(space.sites(designs[:1]))[1]
        for piece in designs[1:].split(chunk_size(self._work(), self.compiled.device)):
            change = conditional.joint(space.sites(piece))[1] - middle
            by_aims = torch.linalg.matrix_norm(change[:, objective.aimed]) / floors
            by_limits = change[:, objective.limited].abs() / _LIMIT_SOFTNESS**2
            if not ((by_aims < _UNFELT_BY_AIMS).all() and (by_limits < _UNFELT_BY_LIMITS).all()):
                return False
        return True

    def _work(self, settings: int | None = None) -> int:
        return self.compiled.footprint(settings or len(self.space.at)) // 4

    def _moments(self, conditional: Conditional, frozen_at: Tensor | None) -> MomentsAt:
        if frozen_at is None and not self.certain:
            return conditional.joint
        if frozen_at is None:
            covariance = self.space.at.new_zeros(len(self.compiled.spec.outputs), *[len(self.space.at)] * 2)
        else:
            designs = self.space.drawn(self.parameters.unpack(frozen_at)[0]["design"])[0]
            covariance = conditional.joint(self.space.sites(designs.unsqueeze(-2)))[1].mean(0)
        expectation = conditional.expectation()
        return lambda sites: (expectation(sites), covariance)

    def _log_density(self, conditional: Conditional, frozen_at: Tensor | None = None) -> LogDensity:
        moments, objective, space = self._moments(conditional, frozen_at), self.objective, self.space
        spec, quantities = self.compiled.spec, space.quantities
        if not quantities.are_outputs:
            parts = Parts(
                space, conditional, conditional.expectation(smooth=True), count_of(conditional.values), _PARTS
            )
        pairs = objective.aimed_at.unsqueeze(-1) * objective.aimed_at.unsqueeze(-2)

        def log_density(coordinates: Tensor) -> Tensor:
            values, total = self.parameters.unpack(coordinates)
            design, log_weight = space.drawn(values["design"])
            mean, covariance = moments(space.sites(design))
            noise = self.compiled.noise.variance(conditional.values, mean).expand_as(mean)
            if not spec.output_scaling.is_linear:
                noise = physical_marginals(spec, mean, noise)[1]
                mean, covariance = physical_moments(spec, mean, covariance)
            if not quantities.are_outputs:
                inputs = conditional.parts[0].embed(space.sites(design))
                covariance = quantities.covariances(mean, covariance, design, inputs)
                mean = (
                    parts.outcomes(design) if parts.are_needed else quantities.extended(mean, design, inputs)
                )
                noise = torch.nn.functional.pad(noise, (0, 0, 0, mean.shape[-2] - noise.shape[-2]))
            if objective.aimed:
                gap = (values["gap"] / objective.priorities)[..., None, None] * self._gap_shape
                gap = gap + torch.diag_embed(noise[..., objective.aimed, :])
                aimed = mean[..., objective.aimed, :], covariance[..., objective.aimed, :, :]
                if not pairs.all():
                    # At another goal's settings, an aim is met whatever the design.
                    aimed = aimed[0].where(objective.aimed_at > 0, objective.targets), aimed[1] * pairs
                    gap = gap * pairs + torch.diag_embed(1 - objective.aimed_at)
                total = total + target_log_likelihood(*aimed, objective.targets, gap).sum(-1)
            if objective.limited:
                # The probability that each limit holds at the setting where that is least likely.
                variance = objective.at_limits(covariance.diagonal(dim1=-2, dim2=-1))
                margins = -objective.excesses(mean) / torch.sqrt(variance.clamp(min=0) + _LIMIT_SOFTNESS**2)
                total = total + torch.special.log_ndtr(margins.amin(-1)).sum(-1)
            return total + log_weight

        return log_density

    @cached_property
    def _gap_shape(self) -> Tensor:
        """Returns the gap's correlation between control settings."""
        controls = self.space.controls
        identity = identity_like(controls.T)
        if self.gap.lengthscale is None:
            return identity
        squares = (controls.unsqueeze(1) - controls).square().sum(-1)
        return torch.lerp(torch.exp(-squares / (2 * self.gap.lengthscale**2)), identity, _GAP_NUGGET)

    def _gap_variances(self) -> list[Parameter]:
        spec = self.compiled.spec
        names = self.space.quantities.names
        settings = checks.by_output(self.gap.variance, names, "The gap's variance")
        variances = []
        for place, index in enumerate(self.objective.aimed[: 1 if self.gap.shared else None]):
            output, count = names[index], float(self.objective.aimed_at[place].sum())
            shown: dict[str, Any] = (
                {"label": "gap_sd", "report": power_law(1.0, 0.5)}
                if self.gap.shared
                else {"label": f"gap_sd[{output}]", "report": spec.physical_scale(output).variance_to_sd}
            )
            setting = _GAP_VARIANCE * count if settings[index] is None else settings[index]
            if isinstance(setting, str):
                variances.append(Parameter(_REFERENCE, **shown))
            else:
                variances.append(parameter_for(setting, identity_transform, **shown))
        return variances
