"""The integral of a density, by bridge sampling (Meng and Wong 1996).

Draws of the density and draws of a proposal each say how much of themselves lies in the other. Unlike plain
importance sampling, that stays sound when the proposal's tails are too light.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Proposal

# The standard error to reach, well below any difference that matters. The draws of the proposal are added in
# rounds, up to so many that the error is then that of the density's own draws.
_PRECISE, _DRAWS_AT_ONCE, _MOST_ROUNDS = 0.02, 4_000, 8


def log_integral(
    density: Density, draws: Tensor, ess: float, proposal: Proposal, generator: torch.Generator
) -> tuple[float, float]:
    """Returns its logarithm and the standard error of that, from `draws` of the density with that `ess`."""
    inside, outside = density(draws) - proposal.log_prob(draws), draws.new_empty(0)
    for _ in range(_MOST_ROUNDS):
        positions = proposal.sample((_DRAWS_AT_ONCE,), generator)
        outside = torch.cat([outside, density(positions) - proposal.log_prob(positions)])
        estimate, errors = _bridge(inside, outside, min(ess, len(draws)))
        if math.hypot(*errors) < _PRECISE:
            break
    return estimate, math.hypot(*errors)


def _bridge(inside: Tensor, outside: Tensor, ess: float) -> tuple[float, tuple[float, float]]:
    """Returns the estimate from the log ratios at both sets of draws, and the error from each set."""
    estimate, odds = float(inside.median()), math.log(ess / len(outside))
    for _ in range(100):
        # The chance that each draw is of the other kind.
        of_density, of_proposal = logsigmoid(outside - estimate + odds), logsigmoid(estimate - inside - odds)
        change = float(of_density.logsumexp(0) - of_proposal.logsumexp(0)) + math.log(len(inside) / ess)
        estimate += change
        if abs(change) < 1e-6:
            break
    first, second = (
        float(terms.std() / terms.mean()) / math.sqrt(count)
        for terms, count in ((of_density.softmax(0), len(outside)), (of_proposal.softmax(0), ess))
    )
    return estimate, (first, second)
