"""What sets a group apart from the typical one: its constants, and a bias of its own.

On a log scale for a positive parameter, a group's values are median + spread × effects, with standard normal
effects and a triangular spread. The tensors of a group carry an axis n, over groups or parts, after that of
the draws.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import HalfNormal, identity_transform

from dcto_torch.gp.algebra import add_diagonal, outer
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Known, Located, Source
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.parameters import LENGTHSCALE, STANDARD_NORMAL, Groups, parameter_for
from dcto_torch.problem import priors
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable

EFFECTS, LINKS, SHARED = "group_effects", "group_links", "shared_weights"
"""The standard normals behind each group's constants, their correlations, and the shared GPs' inducing
points.
"""

# For each `PerGroup` parameter. Fewer groups say next to nothing of a correlation.
_GROUPS_TO_CORRELATE = 10
# The shape of the LKJ prior.
_CONCENTRATION = 2.0
# The scale of a half-normal. Subjects in pharmacokinetics differ by about this much, and made parts by less.
_LOG_SPREAD = 0.5
# In spreads of the output, and as a share of it. Both are about half the size of the shared bias's.
_OWN_SD, _OWN_RELATIVE = priors.log_normal(0.06, 1.2), priors.log_normal(0.04, 1.2)
_USUAL_ROUGHNESS = 2.0
_OWN_ROUGHNESS = priors.log_normal(_USUAL_ROUGHNESS, 1.5)
_ROUGHER_IN_TIME = 10.0


class Own(NamedTuple):
    """Groups at their `sites`, `n x p x d`: the simulator's `mean`, `... x n x outputs x p`.

    An emulator is located there twice, at each group's constants and at the typical ones.
    """

    sites: Tensor
    mean: Tensor
    emulated: tuple[Located, Located] | None


@dataclass(frozen=True)
class GroupPrior:
    """`origin` is that from which a relative bias is measured, by output."""

    spec: Specification
    simulator: Source
    origin: Tensor

    @cached_property
    def columns(self) -> list[int]:
        """The places of the `PerGroup` parameters among the calibration's."""
        return [self.spec.calibration.index(name) for name in self.spec.per_group]

    @property
    def is_emulated(self) -> bool:
        """Whether the emulator's error differs from group to group."""
        return bool(self.columns) and not isinstance(self.simulator, Known)

    @property
    def has_process(self) -> bool:
        return self.spec.has_group_bias or self.is_emulated

    def parameters(self, expected: list[bool], inducing: int) -> Groups:
        """`expected` says which outputs may be biased, and `inducing` carry the shared GPs."""
        spec, standard = self.spec, Parameter(STANDARD_NORMAL)
        groups = {
            "group_spread": [_spread(variable) for variable in spec.select(spec.per_group)],
            LINKS: [standard] * len(self._pairs),
            EFFECTS: [standard] * (len(spec.groups) * len(self.columns)),
            SHARED: [standard] * (len(spec.outputs) * inducing * (not spec.is_exact)),
        }
        if spec.has_group_bias:
            sizes = spec.group_bias_sizes
            each = [_own_bias(spec, *given) for given in zip(spec.outputs, sizes, expected, strict=True)]
            groups |= dict(
                zip(
                    ("group_sd", "group_relative", "group_roughness"),
                    map(list, zip(*each, strict=True)),
                    strict=True,
                )
            )
        return groups

    def effects(self, values: Values) -> Tensor:
        """Of the measured groups, `... x groups x k`."""
        return values[EFFECTS].unflatten(-1, (len(self.spec.groups), len(self.columns)))

    def centres(self, values: Values) -> Tensor:
        """The medians, `... x k`, on the scale on which groups are normal."""
        medians = self.spec.scaling_of(self.spec.per_group).unscale(values["calibration"][..., self.columns])
        return torch.where(self._logs, medians.where(self._logs, 1.0).log(), medians)

    def spread(self, values: Values) -> Tensor:
        """The Cholesky factor of the covariance between groups, `... x k x k`."""
        return values["group_spread"].unsqueeze(-1) * self._correlation_factor(values)

    def physical(self, values: Values, effects: Tensor) -> Tensor:
        """The `PerGroup` parameters, `... x n x k`."""
        normal = self.centres(values).unsqueeze(-2) + effects @ self.spread(values).mT
        return torch.where(self._logs, normal.where(self._logs, 0.0).exp(), normal)

    def constants(self, values: Values, effects: Tensor) -> Tensor:
        """Unit-scaled θ_c, `... x (n or 1) x parameters`."""
        typical = values["calibration"].unsqueeze(-2)
        if not self.columns:
            return typical
        own = self.spec.scaling_of(self.spec.per_group).scale(self.physical(values, effects))
        return typical.expand(*own.shape[:-1], -1).index_copy(-1, own.new_tensor(self.columns).long(), own)

    def report(self, values: Values) -> dict[str, Tensor]:
        own, names = self.physical(values, self.effects(values)), self.spec.per_group
        rows = self._correlation_factor(values).unbind(-2)
        return {
            f"correlation[{names[j]},{names[i]}]": (rows[i] * rows[j]).sum(-1) for i, j in self._pairs
        } | {
            f"{name}[{group}]": value
            for name, column in zip(names, own.unbind(-1), strict=True)
            for group, value in zip(self.spec.groups, column.unbind(-1), strict=True)
        }

    def located(self, values: Values, sites: Tensor, constants: Tensor, mean: Tensor | None = None) -> Own:
        """`mean` spares a call of the simulator, if it is known."""
        points = Points.of(sites, constants.unsqueeze(-2))
        if not self.is_emulated:
            return Own(sites, self.simulator.mean(points) if mean is None else mean, None)
        typical = Points.of(sites, values["calibration"][..., None, None, :])
        emulated = self.simulator.locate(points), self.simulator.locate(typical)
        return Own(sites, emulated[0].mean, emulated)

    def covariance(self, values: Values, a: Own, b: Own, of: str = "reality") -> Tensor:
        """Of what is a group's own, `... x n x outputs x p x q`.

        The emulator's error at the typical constants is shared. What it changes by on the way to a group's
        constants is taken as that group's own, which keeps the groups independent.
        """
        total = a.mean.new_zeros(1, 1, a.sites.shape[-2], b.sites.shape[-2])
        if self.spec.has_group_bias and of != "simulator":
            sizes = values["group_sd"][..., None, :, None, None].square()
            if not self.columns:
                sizes = outer(self.amplitudes(values, a.mean), self.amplitudes(values, b.mean))
            total = total + sizes * self.correlation(values, a.sites, b.sites)
        if a.emulated is not None and b.emulated is not None and of != "discrepancy":
            for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
                total = total + (-1) ** (i + j) * self.simulator.covariance(a.emulated[i], b.emulated[j])
        return total

    def amplitudes(self, values: Values, mean: Tensor) -> Tensor:
        """The sizes of the two terms of a group's bias, `... x n x outputs x p x 2`."""
        sd, relative = (values[name][..., None, :, None] for name in ("group_sd", "group_relative"))
        return torch.stack(torch.broadcast_tensors(sd, relative * (mean - self.origin)), -1)

    def correlation(self, values: Values, a: Tensor, b: Tensor) -> Tensor:
        """Matérn 3/2. A Gaussian kernel would have to choose between a curve's wiggles and its slow bend."""
        distances = ((a.unsqueeze(-2) - b.unsqueeze(-3)).square() @ self._weights).sqrt().unsqueeze(-3)
        scaled = (6 * values["group_roughness"]).sqrt()[..., None, :, None, None] * distances
        return (1 + scaled) * torch.exp(-scaled)

    def carrying(self, inducing: Tensor, sites: Tensor) -> Tensor:
        """`inducing x sites`: weights that carry a smooth function along one group, and fade away from it."""
        usual = {"group_roughness": inducing.new_tensor([_USUAL_ROUGHNESS])}
        own, cross = (self.correlation(usual, inducing, each)[0, 0] for each in (inducing, sites))
        return torch.linalg.solve(add_diagonal(own, own.new_tensor(1e-8)), cross)

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        """Those whose correlation is learned."""
        k = len(self.columns)
        are_many = len(self.spec.groups) >= _GROUPS_TO_CORRELATE * k
        return [(i, j) for i in range(k) for j in range(i) if are_many]

    def _correlation_factor(self, values: Values) -> Tensor:
        """From partial correlations, whose Fisher transforms are normal with the LKJ prior's variances."""
        links, k = values[LINKS], len(self.columns)
        identity = torch.eye(k, dtype=links.dtype, device=links.device)
        if not self._pairs:
            return identity
        i, j = links.new_tensor(self._pairs).long().T
        angles = links * (torch.special.polygamma(1, _CONCENTRATION + (k - 2 - j.to(links)) / 2) / 2).sqrt()
        angles = (
            links.new_zeros(*links.shape[:-1], k * k).index_copy(-1, i * k + j, angles).unflatten(-1, (k, k))
        )
        used = angles.cosh().log()
        return (angles.tanh() + identity) * (used - used.cumsum(-1)).exp()

    @cached_property
    def _weights(self) -> Tensor:
        spec = self.spec
        return self.origin.new_tensor(
            [_ROUGHER_IN_TIME if name == spec.series else 1.0 for name in spec.columns(spec.sites)]
        )

    @cached_property
    def _logs(self) -> Tensor:
        return self.origin.new_tensor([v.is_positive for v in self.spec.select(self.spec.per_group)]) > 0


def _spread(variable: Variable) -> Parameter:
    assert variable.per_group is not None
    label, given = f"spread[{variable.name}]", variable.per_group.spread
    if given is None:
        given = HalfNormal(torch.tensor(_usual_spread(variable), dtype=torch.float64, device="cpu"))
    parameter = parameter_for(given, identity_transform)
    return Parameter(parameter.prior, parameter.offset, label=label)


def _usual_spread(variable: Variable) -> float:
    """Groups are expected to differ by less than a plain range allows their median to."""
    if variable.is_positive:
        is_range = variable.distribution is None and 0 < variable.low < variable.high
        return min(_LOG_SPREAD, math.log(variable.high / variable.low) / 2) if is_range else _LOG_SPREAD
    low, high = variable.prior.quantiles(
        torch.tensor([0.16, 0.84], dtype=torch.float64, device="cpu")
    ).tolist()
    return (high - low) / 2 or _LOG_SPREAD * abs(low) or 1.0


def _own_bias(
    spec: Specification, output: str, size: object, expected: bool
) -> tuple[Parameter, Parameter, Parameter]:
    """Its sd, its relative size and its roughness."""
    if size == 0 or (size is None and not expected):
        return Parameter(), Parameter(), Parameter(offset=1.0)
    label, to_physical = f"group_discrepancy_sd[{output}]", spec.scale_of(output).difference_to_physical
    roughness = Parameter(offset=1.0)
    if spec.sites:
        roughness = Parameter(
            _OWN_ROUGHNESS, label=f"group_discrepancy_lengthscale[{output}]", report=LENGTHSCALE
        )
    if size is not None:
        return parameter_for(size, to_physical.inv, label=label, report=to_physical), Parameter(), roughness
    # A group's own constants do this term's work already, as does a transform. With no settings, the two
    # terms are one.
    has_relative = bool(spec.sites) and spec.scale_of(output).is_linear and not spec.per_group
    relative = (
        Parameter(_OWN_RELATIVE, label=f"group_discrepancy_relative[{output}]")
        if has_relative
        else Parameter()
    )
    return Parameter(_OWN_SD, 0.0, spec.scaled_spread(output), label, to_physical), relative, roughness
