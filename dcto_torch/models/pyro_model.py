"""The posterior of a calibration as a Pyro model, in physical units."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pyro
import torch
from pyro.distributions import Normal, TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.compiled import CompiledModel, Posterior
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.parameters import STANDARD_NORMAL, tied_names, with_ties
from dcto_torch.models.physical import physical_marginals
from dcto_torch.problem import priors
from dcto_torch.problem.priors import Prior

# A coordinate is then within the stretch where every prior's quantile function is finite.
_TAIL = 1e-12


class SitePrior(TorchDistribution):
    """One of our priors as a Pyro distribution. It draws from the global generator, as Pyro's own do.

    A prior of all the positive numbers may be stretched by a `factor`.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, prior: Prior, factor: Tensor) -> None:
        self.prior, self.factor = prior, factor
        super().__init__(factor.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return priors.constraint_between(*self.prior.bounds)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "SitePrior":
        return SitePrior(self.prior, self.factor.expand(tuple(batch_shape)))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shares = torch.rand_like(self.factor.expand((*sample_shape, *self.batch_shape)))
        return self.factor * self.prior.quantiles(shares.clamp(_TAIL, 1 - _TAIL))

    def log_prob(self, value: Tensor) -> Tensor:
        (low, high), value = self.prior.bounds, value.to(self.factor) / self.factor
        density = self.prior.log_prob(value) - self.factor.log()
        return density.masked_fill((value < low) | (value > high), -math.inf)


class PyroModel:
    """A site for each row of the summary, and the factor "measurements" for their likelihood.

    A `Varying` parameter is drawn through the site `name_weights`, and its rows are deterministic sites.
    So are parameters with a joint prior or a constraint, through `tied_weights`, and the values of single
    groups, through `group_effects`, and their correlations, through `group_links`. With groups,
    `shared_weights` draws the GPs that they share. A robust discrepancy is drawn through sites that end in
    `_weights`, and its three models are summed over.
    `Predictive` also gives `<output>_mean`: reality's mean at each measurement, given them all.
    """

    def __init__(self, compiled: Posterior) -> None:
        self.compiled, groups = compiled, compiled.parameters.groups
        self._vectors = {
            name: _site_of(name)
            for name, group in groups.items()
            if name != "calibration" and _is_standard(group)
        }
        self._priors = {
            each.label: (each.prior.then(each.to_reported), each.parent)
            for name, group in groups.items()
            for each in group
            if each.prior is not None and each.label is not None
            if name not in self._vectors and each.label not in tied_names(compiled.spec)
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return PyroModel, (self.compiled,)

    def __call__(self) -> dict[str, Tensor]:
        """Returns the parameters by name."""
        compiled = self.compiled
        sampled, batch = self._sampled()
        if tied_names(compiled.spec):
            sampled, log_weight = with_ties(compiled.spec, sampled)
            pyro.factor("tied_prior", log_weight.reshape(batch))
        values = compiled.drawn(sampled)
        shown = {label: value.reshape(batch) for label, value in compiled.report(values).items()}
        for label in [label for label in shown if label not in self._priors]:
            pyro.deterministic(label, shown[label], event_dim=0)
        # `Predictive` masks the densities, and then they need not be worked out.
        if pyro.poutine.get_mask() is not False:
            pyro.factor(
                "measurements", compiled.log_likelihood(sampled).reshape(batch) + compiled.log_unit_jacobian
            )
            return shown
        for own, view in compiled.experiments:
            for output, mean in _means(own, view(values)).items():
                pyro.deterministic(view.key(f"{output}_mean"), mean.reshape(*batch, -1), event_dim=1)
        return shown

    def _sampled(self) -> tuple[Values, tuple[int, ...]]:
        """Draws every site. Returns the values with one leading axis, and the shape that it stands for."""
        space, zero = (
            self.compiled.parameters,
            torch.zeros((), dtype=torch.float64, device=self.compiled.device),
        )

        def normals(site: str, count: int) -> list[Tensor]:
            return list(pyro.sample(site, Normal(zero, 1).expand([count]).to_event(1)).to(zero).unbind(-1))

        # A parent comes before its children, and multiplies what is reported of them.
        drawn: dict[str | None, Tensor] = {}
        for label, (prior, parent) in self._priors.items():
            drawn[label] = pyro.sample(label, SitePrior(prior, drawn.get(parent, zero + 1))).to(zero)
        vectors = {name: normals(site, len(space.places(name))) for name, site in self._vectors.items()}
        if tied := tied_names(self.compiled.spec):
            by_name = dict(zip(tied, normals("tied_weights", len(tied)), strict=True))
            vectors["calibration"] = [
                by_name[p.label] for p in space.groups["calibration"] if p.label in by_name
            ]

        def column(name: str, parameter: Parameter) -> Tensor:
            if parameter.prior is None:
                return zero + parameter.offset
            return (
                parameter.report.inv(drawn[parameter.label])
                if parameter.label in drawn
                else vectors[name].pop(0)
            )

        columns = {name: [column(name, each) for each in group] for name, group in space.groups.items()}
        batch = np.broadcast_shapes(*{each.shape for group in columns.values() for each in group})
        return {
            name: torch.stack([each.expand(batch).flatten() for each in group], -1)
            if group
            else zero.new_zeros(math.prod(batch), 0)
            for name, group in columns.items()
        }, batch


def _is_standard(group: Sequence[Parameter]) -> bool:
    return {each.prior for each in group} - {None} == {STANDARD_NORMAL}


def _site_of(group: str) -> str:
    """Returns the name of the site that draws a group of standard normals."""
    is_named = group.endswith(("_effects", "_links", "_weights"))
    return group.removeprefix("field/") + "_weights" * (not is_named)


def _means(compiled: CompiledModel, values: Values) -> dict[str, Tensor]:
    """Returns reality's mean at each measurement, by output and in physical units."""
    if (observations := compiled.observations) is None:
        return {}
    spec, conditional, sites = compiled.spec, Conditional(compiled, values), Points.of(observations.sites)
    if spec.output_scaling.is_linear:
        means = conditional.expectation()(sites)
    else:
        means = physical_marginals(spec, *conditional.marginal(sites))[0]
    rows = spec.physical_scaling.unscale(means[..., observations.site_of_row].mT)
    return dict(zip(spec.outputs, rows.unbind(-1), strict=True))
