"""What importance sampling weighs: a whole density, or the marginal of its shared coordinates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dcto_torch.gp.randomness import choose
from dcto_torch.gp.sizing import drawn_at_once
from dcto_torch.inference.adaptation.block_proposal import BlockProposal
from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Mixture, Proposal
from dcto_torch.inference.weights import resample

# The blocks' proposal is fitted to this many picks at each point, and to that many in all at most.
_PICKS, _MOST_FITTED = 3, 1_200
# Tries come in multiples of the fewest, so that a GPU meets the same shapes again.
_FEWEST_TRIES, _FIRST_TRIES, _MOST_TRIES = 8, 16, 256
# Beside the fitted mixture of weight one.
_PRIOR_SHARE = 0.15


class Weighed(NamedTuple):
    """For each point, the log of an unbiased estimate of the integrand.

    `positions`, `points x picks x parameters`, are draws of all the coordinates given the points, and
    `log_density` is that of the first pick. `noise` is the variance that one try would leave in an estimate.
    """

    values: Tensor
    positions: Tensor
    log_density: Tensor
    noise: Tensor

    @classmethod
    def joined(cls, pieces: Sequence["Weighed"]) -> "Weighed":
        return cls(*map(torch.cat, zip(*pieces, strict=True)))


class Integrand(Protocol):
    """A density over some of the coordinates, whose values are *points*."""

    @property
    def tries(self) -> int:
        """How often it evaluates the density for each point."""

    def __call__(self, density: Density, points: Tensor, generator: torch.Generator) -> Weighed: ...

    def refitted(
        self, density: Density, seen: Weighed, weights: Tensor, generator: torch.Generator
    ) -> "Integrand":
        """Learns from what it has `seen`, with `weights` that sum to their effective sample size."""

    def completed(self, mixture: Mixture) -> Proposal:
        """Returns a proposal for all the coordinates, from one for the points."""


class Whole:
    """The `Integrand` that is the density itself."""

    tries = 1

    def __call__(self, density: Density, points: Tensor, generator: torch.Generator) -> Weighed:
        values = density(points)
        return Weighed(values, points.unsqueeze(1), values, torch.zeros_like(values))

    def refitted(
        self, density: Density, seen: Weighed, weights: Tensor, generator: torch.Generator
    ) -> "Whole":
        return self

    def completed(self, mixture: Mixture) -> Proposal:
        return mixture


@dataclass(frozen=True)
class Collapsed:
    """The `Integrand` of a partition's shared coordinates, with each block averaged over some `tries`.

    It is importance sampling squared (Tran and co-authors 2014). One call of the simulator serves all the
    tries, and the funnels between the constants and the biases' sizes are integrated out.
    """

    proposal: BlockProposal
    tries: int = _FIRST_TRIES

    def __call__(self, density: Density, points: Tensor, generator: torch.Generator) -> Weighed:
        blocks, size = (
            _defended(self.proposal.blocks),
            drawn_at_once(self.tries * density.dimensions, points.device),
        )
        return Weighed.joined(
            [self._weighed(density, blocks, each, generator) for each in points.split(size)]
        )

    def _weighed(
        self, density: Density, blocks: Mixture, points: Tensor, generator: torch.Generator
    ) -> Weighed:
        residuals = blocks.sample((self.tries, len(points)), generator)
        terms = density.by_block(self.proposal.joined(points.unsqueeze(1), residuals))
        log_weights = terms - blocks.log_prob(residuals)
        picked = choose(log_weights.unsqueeze(1).expand(-1, _PICKS, -1, -1), generator)
        positions = self.proposal.joined(points.unsqueeze(1), residuals.take_along_dim(picked[..., None], 0))
        return Weighed(
            (log_weights.logsumexp(0) - math.log(self.tries)).sum(-1),
            positions.transpose(0, 1),
            terms.gather(0, picked[:1])[0].sum(-1),
            relative_variances(log_weights),
        )

    def refitted(
        self, density: Density, seen: Weighed, weights: Tensor, generator: torch.Generator
    ) -> "Collapsed":
        count = min(round(_PICKS * float(weights.sum())), _MOST_FITTED)
        draws = seen.positions.flatten(0, 1)[resample(weights.repeat_interleave(_PICKS), count, generator)]
        proposal = self.proposal.with_blocks_refitted(draws, generator)
        return Collapsed(proposal, tries_for(seen, weights, density.shared_cost))

    def completed(self, mixture: Mixture) -> BlockProposal:
        return replace(self.proposal, shared=mixture.as_block())


def relative_variances(log_weights: Tensor) -> Tensor:
    """Returns `Weighed.noise`, from `tries x points x blocks` weights."""
    return (len(log_weights) * log_weights.softmax(0).square().sum(0) - 1).sum(-1).nan_to_num(0.0)


def tries_for(seen: Weighed, weights: Tensor, shared_cost: float) -> int:
    """Minimises the work for an effective draw, (`shared_cost` + tries) exp(noise / tries)."""
    # The later half has had the better proposals.
    later = weights * (weights.cumsum(0) > weights.sum() / 2)
    noise = float(later @ seen.noise / later.sum())
    tries = noise / 2 + math.sqrt(noise**2 / 4 + noise * shared_cost)
    return min(_FEWEST_TRIES * max(math.ceil(tries / _FEWEST_TRIES), 1), _MOST_TRIES)


def _defended(blocks: Mixture) -> Mixture:
    """Adds each block's prior. A second regime is common, as where a rough bias takes the noise's place."""
    origins = torch.zeros_like(blocks.centres[:, :1])
    ones = torch.diag_embed(torch.ones_like(origins))
    prior = Mixture.of(origins, ones, ones[..., 0, 0], blocks.degrees, blocks.real)
    return Mixture.blend([(1.0, blocks), (_PRIOR_SHARE, prior)])
