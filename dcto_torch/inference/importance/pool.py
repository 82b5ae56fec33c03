"""Rounds of importance sampling, each from a proposal that was fitted to all the earlier ones.

The fit weighs every point against the mixture of all the proposals (Cornuet and others 2012). The answer
weighs each against its own alone, which it cannot have influenced.
"""

import math
import statistics
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.randomness import uniform
from dcto_torch.gp.sizing import widened
from dcto_torch.inference.adaptation.mixtures import fit_geometry, geometry_of_modes
from dcto_torch.inference.adaptation.surrogate import with_surrogate
from dcto_torch.inference.density import Density
from dcto_torch.inference.importance.integrands import Integrand, Weighed
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Mixture, Proposal
from dcto_torch.inference.weights import effective_sample_size, tempered, truncated

# Fitting a slightly flattened density, and adding a wider copy of this weight, puts more in the tails.
_FLATTENING, _WIDE_SHARE = 0.92, 0.15
# A round has some draws for each dimension, or as many as a few calls carry for nothing, up to a cap. Later
# ones add a share of the whole, so that refitting stays a small part of the work.
_DRAWS_FOR_EACH_DIMENSION, _FREE_CALLS, _MOST_DRAWS, _GROWTH = 16, 4, 1_600, 1 / 6
# This share of the draws, the earliest, came from proposals too poor to add to the answer.
_WARM_UP = 1 / 3
# The share of useful draws below which chains do better. It is asked for in full from that round on.
_LEAST_EFFICIENCY, _ROUNDS_TO_REACH_IT = 0.02, 8
# In mean weights. It spares the density two draws in three, and loses about a tenth of the ESS.
_BAR = 2.0
# Effective draws that show a posterior's shape well enough to tune chains by.
_ADAPTED = 150
# A surrogate is made and tried on that many draws after these rounds, since the first may be far off.
_SURROGATE_ROUNDS, _SURROGATE_DRAWS = (1, 3, 6, 10), 96


class Weighted(NamedTuple):
    """Independent points with their exact weights. `positions` is `points x picks x parameters`."""

    positions: Tensor
    log_weights: Tensor

    @property
    def ess(self) -> float:
        return float(effective_sample_size(truncated(self.log_weights)))

    @property
    def truncated_share(self) -> float:
        """The share of the weight that truncation takes away."""
        return 1 - float((truncated(self.log_weights).logsumexp(0) - self.log_weights.logsumexp(0)).exp())


class Pool:
    """The rounds so far, and the `geometry` that they show. The first is drawn about the `modes`.

    If those `are_distinct`, each keeps components of its own.
    """

    def __init__(
        self,
        density: Density,
        integrand: Integrand,
        modes: Mixture,
        are_distinct: bool,
        generator: torch.Generator,
    ) -> None:
        self.target = TargetDensity(density, density)
        self.integrand, self.geometry = integrand, geometry_of_modes(modes)
        self._modes, self._generator = modes if are_distinct else None, generator
        self._rounds: list[Tensor] = []
        self._forgotten, self._was_screened = 0, False
        self._mixtures: list[tuple[float, Mixture]] = []
        self._seen: Weighed | None = None
        self._points, self._log_mixtures = modes.centres[:0], modes.shares[:0]

    def __len__(self) -> int:
        return len(self._points)

    @property
    def proposal(self) -> Proposal:
        return self.integrand.completed(self.geometry.proposal)

    @property
    def draws(self) -> Weighted:
        """Those of the rounds after the warm-up."""
        early = sum(end <= _WARM_UP * len(self) for end in accumulate(count for count, _ in self._mixtures))
        log_weights = torch.cat(self._rounds[max(early, self._forgotten) :])
        assert self._seen is not None
        # A surrogate's error is known for the first pick alone.
        picks = slice(1 if self._was_screened else None)
        return Weighted(self._seen.positions[-len(log_weights) :, picks], log_weights)

    @property
    def efficiency(self) -> float:
        """The share of useful draws in the latest rounds. Their median lets one outlier pass."""
        return statistics.median_high(map(_efficiency, self._rounds[-3:]))

    @property
    def is_hopeless(self) -> bool:
        """True if not one of the latest rounds was of use. While tails are being found, many are not."""
        least = _LEAST_EFFICIENCY * min(len(self._rounds) / _ROUNDS_TO_REACH_IT, 1)
        if len(self._rounds) < 3 or any(_efficiency(each) >= least for each in self._rounds[-4:]):
            return False
        # Truncation leaves n weights an ESS of √n, however poor they are.
        return (draws := self.draws).ess < 3 * math.sqrt(len(draws.log_weights))

    @property
    def is_adapted(self) -> bool:
        """True once the rounds show the posterior's shape, or that they never will."""
        return len(self._rounds) > 1 and (self.draws.ess >= _ADAPTED or self.is_hopeless)

    def typical(self, count: int) -> Tensor:
        """Returns that many positions that are like the posterior's, and mostly distinct."""
        positions, log_weights = self.draws
        points = torch.multinomial(tempered(log_weights, count), count, True, generator=self._generator)
        return positions[points, 0]

    def extend(self, wanted: int = 0) -> None:
        """Adds a round, of the `wanted` draws if that is more than usual, and refits the proposal."""
        surrogate, generator, dimensions = self.target.surrogate, self._generator, self._points.shape[-1]
        free = _FREE_CALLS * surrogate.break_even // self.integrand.tries
        count = min(max(_DRAWS_FOR_EACH_DIMENSION * (dimensions + 2), free), _MOST_DRAWS)
        count = widened(count, surrogate.piece(generator.device), generator.device)
        count = max(count, round(_GROWTH * len(self)), wanted)
        mixture = self.geometry.proposal.widened(_WIDE_SHARE)
        weighed = self.integrand(surrogate, points := mixture.sample((count,), generator), generator)
        log_weights = weighed.values - mixture.log_prob(points)
        if surrogate is not self.target.density:
            log_weights, errors = self._corrected(weighed, log_weights)
            weighed, self._was_screened = weighed._replace(values=weighed.values + errors), True
        self._rounds.append(log_weights)
        self._add(mixture, points)
        self._seen = weighed if self._seen is None else Weighed.joined([self._seen, weighed])
        self._refit(self._seen)
        if len(self._rounds) in _SURROGATE_ROUNDS and self.target.density.simplify is not None:
            self.target = with_surrogate(self.target.density, self.typical(_SURROGATE_DRAWS))

    def forget_outlier(self) -> None:
        """Adds the rounds up to the largest weight's to the warm-up. Later proposals know of its region."""
        largest = self.draws.log_weights.max()
        self._forgotten = 1 + max(k for k, each in enumerate(self._rounds) if each.max() == largest)
        if self._forgotten == len(self._rounds):
            self.extend()

    def _corrected(self, weighed: Weighed, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """Returns exact weights, and the surrogate's error where that was found, by rejection control.

        A draw below the bar is raised to it or else dropped, without bias (Liu, Chen and Wong 1998).
        So the density itself is asked only about the draws that matter.
        """
        bar = truncated(log_weights).logsumexp(0) + math.log(_BAR / len(log_weights))
        kept = uniform(log_weights.shape, self._generator).log() < log_weights - bar
        errors = torch.zeros_like(log_weights)
        if kept.any():
            errors[kept] = self.target.density(weighed.positions[kept, 0]) - weighed.log_density[kept]
        return (log_weights.maximum(bar) + errors).where(kept, -math.inf), errors

    def _add(self, mixture: Mixture, points: Tensor) -> None:
        earlier = self._log_mixtures.logaddexp(math.log(len(points)) + mixture.log_prob(self._points))
        self._mixtures.append((len(points), mixture))
        self._points = torch.cat([self._points, points])
        each = [math.log(count) + proposal.log_prob(points) for count, proposal in self._mixtures]
        self._log_mixtures = torch.cat([earlier, torch.stack(each).logsumexp(0)])

    def _refit(self, seen: Weighed) -> None:
        if not seen.values.isfinite().any():
            raise RuntimeError("The sampler found no point of positive density near the modes.")
        least = min(8 * self._points.shape[-1] + 20, len(self) / 4)
        weights = tempered(truncated(_FLATTENING * seen.values - self._log_mixtures), least)
        self.geometry = fit_geometry(self._points, weights, self._modes, self._generator)
        self.integrand = self.integrand.refitted(self.target.surrogate, seen, weights, self._generator)


def _efficiency(log_weights: Tensor) -> float:
    """Returns the share of useful draws, with no truncation."""
    return float(effective_sample_size(log_weights)) / len(log_weights)
