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
from dcto_torch.models import robust
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.groups.population import EFFECTS, LINKS, SHARED
from dcto_torch.models.parameters import tied_names, with_ties
from dcto_torch.models.physical import physical_marginals
from dcto_torch.models.posterior import log_unit_jacobian, sampled_log_likelihood, with_bias_models
from dcto_torch.problem import priors
from dcto_torch.problem.priors import Prior

# A coordinate is then within the stretch where every prior's quantile function is finite.
_TAIL = 1e-12


class SitePrior(TorchDistribution):
    """One of our priors as a Pyro distribution. It draws from the global generator, as Pyro's own do."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, prior: Prior, device: torch.device, batch_shape: Sequence[int] = ()) -> None:
        self.prior, self.device = prior, device
        super().__init__(torch.Size(batch_shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return priors.constraint_between(*self.prior.bounds)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "SitePrior":
        return SitePrior(self.prior, self.device, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shares = torch.rand((*sample_shape, *self.batch_shape), dtype=torch.float64, device=self.device)
        return self.prior.quantiles(shares.clamp(_TAIL, 1 - _TAIL))

    def log_prob(self, value: Tensor) -> Tensor:
        low, high = self.prior.bounds
        density = self.prior.log_prob(value.to(torch.float64))
        return density.masked_fill((value < low) | (value > high), -math.inf).expand(
            np.broadcast_shapes(value.shape, self.batch_shape)
        )


class PyroModel:
    """A site for each row of the summary, and the factor "measurements" for their likelihood.

    A `Varying` parameter is drawn through the site `name_weights`, and its rows are deterministic sites.
    So are parameters with a joint prior or a constraint, through `tied_weights`, and the values of single
    groups, through `group_effects`, and their correlations, through `group_links`. With groups,
    `shared_weights` draws the GPs that they share. A robust discrepancy is drawn through sites that end in
    `_weights`, and its three models are summed over.
    `Predictive` also gives `<output>_mean`: reality's mean at each measurement, given them all.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled, self._to_physical = compiled, log_unit_jacobian(compiled)
        self._averaged = () if compiled.bias_models is None else robust.GROUPS
        self._priors = {
            each.label: SitePrior(each.prior.then(each.to_reported), compiled.device)
            for name, group in compiled.parameters.groups.items()
            for each in group
            if each.prior is not None
            and name not in self._averaged
            and each.label is not None
            and each.label not in tied_names(compiled.spec)
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return PyroModel, (self.compiled,)

    def __call__(self) -> dict[str, Tensor]:
        """Returns the parameters by name."""
        compiled, spec = self.compiled, self.compiled.spec
        zero = torch.zeros((), dtype=torch.float64, device=compiled.device)
        drawn = {label: pyro.sample(label, prior).to(zero) for label, prior in self._priors.items()}
        vectors = {f"field/{name}": f"{name}_weights" for name in compiled.fields} | {
            n: n for n in (EFFECTS, LINKS, SHARED)
        }
        vectors |= {name: f"{name}_weights" for name in self._averaged}
        weights = {
            name: pyro.sample(site, Normal(zero, 1).expand([count]).to_event(1)).to(zero)
            for name, site in vectors.items()
            if (count := len(compiled.parameters.groups.get(name, ())))
        }
        if tied := tied_names(spec):
            normals = pyro.sample("tied_weights", Normal(zero, 1).expand([len(tied)]).to_event(1)).to(zero)
        untied = dict(zip(tied, normals.unbind(-1), strict=True)) if tied else {}
        batch = np.broadcast_shapes(
            *(v.shape for v in untied.values()),
            *(v.shape for v in drawn.values()),
            *(w.shape[:-1] for w in weights.values()),
        )
        values = {name: each.expand(*batch, -1) for name, each in weights.items()}
        for name, group in compiled.parameters.groups.items():
            if name not in values:
                columns = [
                    p.report.inv(drawn[p.label])
                    if p.label in drawn
                    else untied.get(str(p.label), zero + p.offset)
                    for p in group
                ]
                values[name] = (
                    torch.stack([c.expand(batch) for c in columns], -1)
                    if group
                    else zero.new_zeros(*batch, 0)
                )
        values = {
            name: value.reshape(math.prod(batch), -1 if value.numel() else 0)
            for name, value in values.items()
        }
        if tied:
            values, log_weight = with_ties(spec, values)
            pyro.factor("tied_prior", log_weight.reshape(batch))
        sampled, values = values, with_bias_models(compiled, values)
        shown = {label: value.reshape(batch) for label, value in compiled.report(values).items()}
        for label in [label for label in shown if label not in drawn]:
            pyro.deterministic(label, shown[label], event_dim=0)
        # `Predictive` masks the densities, and then they need not be worked out.
        if pyro.poutine.get_mask() is not False:
            pyro.factor(
                "measurements", sampled_log_likelihood(compiled, sampled).reshape(batch) + self._to_physical
            )
        elif compiled.observations is not None:
            conditional, sites = Conditional(compiled, values), Points.of(compiled.observations.sites)
            if spec.output_scaling.is_linear:
                means = conditional.expectation()(sites)
            else:
                means = physical_marginals(spec, *conditional.marginal(sites))[0]
            rows = spec.physical_scaling.unscale(means[..., compiled.observations.site_of_row].mT)
            for output, mean in zip(spec.outputs, rows.unbind(-1), strict=True):
                pyro.deterministic(f"{output}_mean", mean.reshape(*batch, -1), event_dim=1)
        return shown
