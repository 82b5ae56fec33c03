"""The marginal of a hierarchy's hyperparameters, with the latents integrated out by importance sampling."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import choose, normal
from dcto_torch.gp.sizing import drawn_at_once
from dcto_torch.inference.density import Density
from dcto_torch.inference.groups.kernel import MultilevelTuning
from dcto_torch.inference.groups.reparametrisation import Reparametrisation
from dcto_torch.inference.importance.integrands import Weighed, relative_variances, tries_for
from dcto_torch.inference.mixture import Mixture, prior_mixture

# The transport costs about as much as this many tries of the last level.
_TRANSPORT_COST = 16.0


@dataclass(frozen=True)
class OverLatents:
    """An `Integrand`. The latents are drawn from the transport of a `space` that whitens nothing.

    The units of the last level are independent given the rest, so each is averaged over its own `tries`.
    """

    space: Reparametrisation
    tries: int = 8

    def __call__(self, density: Density, points: Tensor, generator: torch.Generator) -> Weighed:
        pieces = points.split(drawn_at_once(self.tries * density.work // 4, points.device))
        return Weighed.joined([self._weighed(each, generator) for each in pieces])

    def refitted(
        self, density: Density, seen: Weighed, weights: Tensor, generator: torch.Generator
    ) -> "OverLatents":
        return replace(self, tries=tries_for(seen, weights, _TRANSPORT_COST))

    def completed(self, mixture: Mixture) -> MultilevelTuning:
        return MultilevelTuning(
            self.space, mixture.centres.new_zeros(self.space.hierarchy.dimensions), 1.0, mixture
        )

    @torch.no_grad()
    def _weighed(self, hyper: Tensor, generator: torch.Generator) -> Weighed:
        clock.check()
        hierarchy = self.space.hierarchy
        *shapes, (units, size) = (level.places.shape for level in hierarchy.levels)
        residuals = [normal((len(hyper), *shape), generator) for shape in shapes]
        earlier, rest, last_level = self.space.given_all_but_last(hyper, residuals)
        rest = (
            rest
            + sum(each.square().sum((-2, -1)) + each[0].numel() * math.log(2 * math.pi) for each in residuals)
            / 2
        )
        # A Student t, since a group's own posterior is often skewed.
        student = prior_mixture(size, hyper.device)
        latents, terms = last_level(tried := student.sample((self.tries, len(hyper), units), generator))
        log_weights = (terms - student.log_prob(tried)).nan_to_num(-math.inf, -math.inf, -math.inf)
        picked = latents.take_along_dim(choose(log_weights, generator)[None, ..., None], 0)[0]
        values = rest + (log_weights.logsumexp(0) - math.log(self.tries)).sum(-1)
        values = values.nan_to_num(-math.inf, -math.inf, -math.inf)
        positions = hierarchy.join(hyper, [*earlier, picked]).nan_to_num(0.0).unsqueeze(1)
        return Weighed(values, positions, torch.full_like(values, math.nan), relative_variances(log_weights))
