"""A proposal for a thin, curved posterior, learned from the outside in.

A proposal that grows from a mode covers the middle of a ridge and not its ends. Jumps then mix well within
that part, and neither ESS nor R-hat can see what was never visited. A wide Gaussian covers the ends, and
each density on the way from it to the posterior covers the next.
"""

from collections.abc import Callable

import torch

from dcto_torch.inference.density import Density
from dcto_torch.inference.proposal import Mixture, defended, effective_sample_size, prior_mixture, subdivided

_MOST_ROUNDS = 40
# In prior standard deviations.
_BASE_SD = 2.0
# Stopping short of the density itself leaves more of the proposal in the tails.
_LAST_POWER = 0.7
# Each round raises the power until its draws keep only this share of their effective sample size.
_KEPT = 0.4
# Below this share of useful draws the mixture has lost the density, and more rounds will not find it.
_LOST = 0.02


def anneal(
    density: Density, draws: int, generator: torch.Generator, tick: Callable[[], object]
) -> Mixture | None:
    """A mixture that follows base^(1 - p) density^p as the power p rises; None if it cannot.

    More `draws` in a round support more components, and so a thinner curve.
    """
    prior = prior_mixture(density.dimensions, generator.device)
    proposal, power = Mixture(prior.centres, _BASE_SD * prior.factors, prior.shares), 1e-12
    left = torch.linspace(1, 0, 128, dtype=torch.float64, device=generator.device)
    for _ in range(_MOST_ROUNDS):
        positions = proposal.sample((draws,), generator)
        log_base = (positions / _BASE_SD).square().sum(-1) / -2
        powers = _LAST_POWER * (power / _LAST_POWER) ** left
        log_weights = log_base - proposal.log_prob(positions)
        log_weights = log_weights + powers.unsqueeze(-1) * (density(positions) - log_base)
        sizes = effective_sample_size(log_weights)
        if sizes[0] < _LOST * draws:
            return None
        index = int((sizes >= _KEPT * sizes[0]).cumprod(0).sum()) - 1
        weights = log_weights[index].softmax(0) * sizes[index]
        proposal = defended([(1.0, subdivided(proposal, positions, weights, generator))])
        tick()
        if power == _LAST_POWER:
            return proposal
        power = float(powers[index])
    return None
