"""One level of groups, such as laboratories: how its members differ in their constants and in their bias."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import HalfNormal, identity_transform

from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.parameters import LENGTHSCALE, STANDARD_NORMAL, Groups, parameter_for
from dcto_torch.problem import priors
from dcto_torch.problem.devices import constant
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable

# For each `PerGroup` parameter. Fewer groups say next to nothing of a correlation.
_GROUPS_TO_CORRELATE = 10
# The shape of the LKJ prior. Two is the least whole number whose density vanishes at correlations of ±1.
_CONCENTRATION = 2.0
# The scale of a half-normal. Subjects in pharmacokinetics differ by about this much, and made parts by less.
_LOG_SPREAD = 0.5
# In spreads of the output, and as a share of it. Both are about half the size of the shared bias's.
_OWN_SD, _OWN_RELATIVE = priors.log_normal(0.06, 1.2), priors.log_normal(0.04, 1.2)
USUAL_ROUGHNESS = 2.0
"""That of a lengthscale of half a range: a group's bias is expected to be one slow bend."""
# Its central 95% spans lengthscales from a ninth of a range to twice the range.
_OWN_ROUGHNESS = priors.log_normal(USUAL_ROUGHNESS, 1.5)
# A curve has more features along its series than between settings, as for the shared bias.
_ROUGHER_IN_TIME = 10.0


@dataclass(frozen=True)
class GroupLevel:
    """The level at that `depth` of the problem's, from the outermost.

    A member's constants are offset from those of the group around it by spread × effects, with standard
    normal effects and a triangular spread. For a positive parameter that is on a log scale.
    """

    spec: Specification
    depth: int

    @property
    def name(self) -> str:
        return self.spec.levels[self.depth]

    @property
    def members(self) -> tuple[str, ...]:
        """The names of those that were measured."""
        return self.spec.nesting.names[self.depth]

    @cached_property
    def has_bias(self) -> bool:
        return any(size != 0 for size in self.spec.group_bias_sizes(self.name))

    def key(self, what: str) -> str:
        """Returns the name of one of its groups of parameters."""
        return f"group_{what}" if self.name == self.spec.group else f"group[{self.name}]_{what}"

    def label(self, what: str, of: str) -> str:
        """Returns the label of a row of the summary."""
        return self.spec.nesting.label(what, of, self.name)

    @property
    def parameters(self) -> Groups:
        spec, standard = self.spec, Parameter(STANDARD_NORMAL)
        groups = {
            "spread": [self._spread_parameter(variable) for variable in spec.select(spec.per_group)],
            "links": [replace(standard, name=self._pair_label(*pair)) for pair in self._pairs],
            "effects": [standard] * (len(self.members) * len(spec.per_group)),
        }
        if self.has_bias:
            by_output = map(self._bias_parameters, spec.outputs, spec.group_bias_sizes(self.name))
            groups["sd"], groups["relative"], groups["roughness"] = map(list, zip(*by_output, strict=True))
        return {self.key(what): group for what, group in groups.items()}

    def spread(self, values: Values) -> Tensor:
        """Returns the Cholesky factor of the covariance between members, `... x k x k`."""
        return values[self.key("spread")].unsqueeze(-1) * self._correlation_factor(values)

    def effects(self, values: Values) -> Tensor:
        """Returns the standard normal effects of the measured members, `... x members x k`."""
        return values[self.key("effects")].unflatten(-1, (len(self.members), len(self.spec.per_group)))

    def correlations(self, values: Values) -> dict[str, Tensor]:
        """Returns the learned correlations between constants, by their labels."""
        rows = self._correlation_factor(values).unbind(-2)
        return {self._pair_label(i, j): (rows[i] * rows[j]).sum(-1) for i, j in self._pairs}

    def bias_sizes(self, values: Values) -> Tensor:
        """Returns the sizes of the plain and the relative term of a member's bias, `... x outputs x 2`."""
        return torch.stack([values[self.key("sd")], values[self.key("relative")]], -1)

    def bias_correlation(self, values: Values, a: Tensor, b: Tensor) -> Tensor:
        """Returns the correlation of a member's bias between two sets of sites, `... x outputs x p x q`."""
        return matern(self.spec, values[self.key("roughness")], a, b)

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        """The constants whose correlation is learned."""
        k = len(self.spec.per_group)
        differ = [self._stated_spread(each) != 0 for each in self.spec.select(self.spec.per_group)]
        are_many = len(self.members) >= _GROUPS_TO_CORRELATE * k
        return [(i, j) for i in range(k) for j in range(i) if are_many and differ[i] and differ[j]]

    def _pair_label(self, i: int, j: int) -> str:
        return self.label("correlation", f"{self.spec.per_group[j]},{self.spec.per_group[i]}")

    def _correlation_factor(self, values: Values) -> Tensor:
        """Builds the Cholesky factor of the correlations from partial ones.

        Their Fisher transforms are normal, with the LKJ prior's variances.
        """
        links, k = values[self.key("links")], len(self.spec.per_group)
        identity = torch.eye(k, dtype=links.dtype, device=links.device)
        if not self._pairs:
            return identity
        i, j = links.new_tensor(self._pairs).long().T
        angles = links * (torch.special.polygamma(1, _CONCENTRATION + (k - 2 - j.to(links)) / 2) / 2).sqrt()
        angles = links.new_zeros(*links.shape[:-1], k * k).index_copy(-1, i * k + j, angles)
        angles = angles.unflatten(-1, (k, k))
        used = angles.cosh().log()
        return (angles.tanh() + identity) * (used - used.cumsum(-1)).exp()

    def _stated_spread(self, variable: Variable) -> Any:
        assert variable.per_group is not None
        spread = variable.per_group.spread
        return spread.get(self.name) if isinstance(spread, Mapping) else spread

    def _spread_parameter(self, variable: Variable) -> Parameter:
        if (given := self._stated_spread(variable)) is None:
            given = HalfNormal(torch.tensor(_usual_spread(variable), dtype=torch.float64, device="cpu"))
        parameter, label = parameter_for(given, identity_transform), self.label("spread", variable.name)
        return Parameter(parameter.prior, parameter.offset, label=label, name=f"{variable.name}, {self.name}")

    def _bias_parameters(self, output: str, size: object) -> tuple[Parameter, Parameter, Parameter]:
        """Returns the sd, the relative size and the roughness of one output's bias."""
        spec, roughness, relative = self.spec, Parameter(offset=1.0), Parameter()
        if size == 0 or (size is None and not spec.expects_bias(output)):
            return Parameter(), relative, roughness
        label, to_physical = (
            self.label("group_discrepancy_sd", output),
            spec.scale_of(output).difference_to_physical,
        )
        if spec.sites:
            name = self.label("group_discrepancy_lengthscale", output)
            roughness = Parameter(_OWN_ROUGHNESS, label=name, report=LENGTHSCALE)
        if size is not None:
            return parameter_for(size, to_physical.inv, label=label, report=to_physical), relative, roughness
        # A group's own constants do this term's work already, as does a transform. With no settings, the two
        # terms are one.
        if spec.sites and spec.scale_of(output).is_linear and not spec.per_group:
            relative = Parameter(_OWN_RELATIVE, label=self.label("group_discrepancy_relative", output))
        return Parameter(_OWN_SD, 0.0, spec.scaled_spread(output), label, to_physical), relative, roughness


def matern(spec: Specification, roughness: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Returns the Matérn 3/2 correlation.

    A Gaussian one would have to choose between a curve's wiggles and its bend.
    """
    columns = spec.columns(spec.sites)
    weights = constant(tuple(_ROUGHER_IN_TIME if name == spec.series else 1.0 for name in columns), a)
    distances = ((a.unsqueeze(-2) - b.unsqueeze(-3)).square() @ weights).sqrt().unsqueeze(-3)
    scaled = (6 * roughness).sqrt()[..., None, None] * distances
    return (1 + scaled) * torch.exp(-scaled)


def _usual_spread(variable: Variable) -> float:
    """Groups are expected to differ by less than a plain range allows their median to."""
    if variable.is_positive:
        is_range = variable.distribution is None and 0 < variable.low < variable.high
        return min(_LOG_SPREAD, math.log(variable.high / variable.low) / 2) if is_range else _LOG_SPREAD
    shares = torch.tensor([0.16, 0.84], dtype=torch.float64, device="cpu")
    low, high = variable.prior.quantiles(shares).tolist()
    return (high - low) / 2 or _LOG_SPREAD * abs(low) or 1.0
