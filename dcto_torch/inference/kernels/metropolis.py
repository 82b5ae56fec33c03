"""Metropolis–Hastings kernels that need no gradient: a random walk, and jumps from a proposal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.randomness import choose, normal, uniform
from dcto_torch.inference.kernels.state import State, TargetDensity
from dcto_torch.inference.mixture import Mixture

# The range of a Crank–Nicolson step, as a share of an independent one. Jumps already offer the longest.
_SHORTEST, _LONGEST = 0.2, 0.95


def walk(
    target: TargetDensity, state: State, shapes: Mixture, step_size: float, generator: torch.Generator
) -> tuple[State, Tensor]:
    """Takes a random-walk step in the shape of a component that lies where the chain does.

    That shape follows a thin, curved ridge where one covariance cannot. The component is drawn by its share
    of the mixture there, and the ratio of those shares keeps the move reversible. Also returns who moved.
    """
    here = shapes.by_component(state.position).log_softmax(0)
    which = choose(here, generator)
    # Sizes over a decade, since no one size suits both the middle of a ridge and its ends.
    sizes = step_size * 10 ** (uniform((len(which), 1), generator) - 0.5)
    end = target.state(
        state.position + sizes * shapes.coloured(normal(state.position.shape, generator), which)
    )
    shares = (shapes.by_component(end.position).log_softmax(0) - here).gather(0, which.unsqueeze(0))[0]
    accepted = uniform(shares.shape, generator).log() < end.log_density - state.log_density + shares
    return state.replaced_where(accepted, end), accepted


def crank_nicolson(blocks: Mixture, points: Tensor, generator: torch.Generator) -> Tensor:
    """Takes an autoregressive step that keeps each block's mixture invariant (Cotter and others 2013).

    Given a component and a precision, which are drawn first, a Student t mixture is a Gaussian.
    """
    assert blocks.real is not None
    which = choose(blocks.by_component(points).transpose(0, 1), generator).T
    standard = blocks.standardised(points, which)
    real = torch.nn.functional.pad(blocks.real, (0, int(blocks.degrees)), value=1.0)
    chi_squared = (normal((len(points), *real.shape), generator).square() * real).sum(-1, keepdim=True)
    sd = ((blocks.degrees + standard.square().sum(-1, keepdim=True)) / chi_squared).sqrt()
    step = _SHORTEST * (_LONGEST / _SHORTEST) ** uniform(sd.shape, generator)
    return blocks.placed(
        (1 - step.square()).sqrt() * standard + step * sd * normal(points.shape, generator), which
    )


@dataclass(frozen=True)
class Offer:
    """For each chain, the pick among several draws of a proposal, by weight w = surrogate / proposal.

    `log_others` is the log of the summed weights of the rest. `bar` holds the part of the acceptance test
    that does not depend on where the chain is.
    """

    state: State
    log_others: Tensor
    bar: Tensor
    log_proposal: Tensor


def make_offers(
    target: TargetDensity, proposal: Mixture, shape: Sequence[int], generator: torch.Generator
) -> list[Offer]:
    """Makes the offers of many iterations in one call, from `tries x iterations x chains` draws of the
    proposal.
    """
    positions = proposal.sample(shape, generator)
    values = target.surrogate(positions)
    log_proposals = proposal.log_prob(positions)
    weights = values - log_proposals
    picked = choose(weights, generator).unsqueeze(0)
    best = target.state(positions.take_along_dim(picked.unsqueeze(-1), 0)[0], values.gather(0, picked)[0])
    others = weights.scatter(0, picked, -math.inf).logsumexp(0)
    bars = (
        weights.logsumexp(0) + best.log_density - best.log_surrogate - uniform(others.shape, generator).log()
    )
    rows = zip(
        best.position,
        best.log_density,
        best.log_surrogate,
        others,
        bars,
        log_proposals.gather(0, picked)[0],
        strict=True,
    )
    return [Offer(State(*row[:3]), *row[3:]) for row in rows]


def jump(state: State, offer: Offer, proposal: Mixture) -> tuple[State, Tensor]:
    """Jumps by multiple-try independence sampling (Liu 2001), with delayed acceptance by the density.

    This is what carries chains between modes, in the right shares, and over steps. Also returns who jumped.
    """
    if state.offered is not None and state.offered[0] is proposal:
        log_proposal = state.offered[1]
    else:
        log_proposal = proposal.log_prob(state.position)
    weight = state.log_surrogate - log_proposal
    here = torch.logaddexp(offer.log_others, weight) + state.log_density - state.log_surrogate
    accepted = offer.bar > here.nan_to_num(-math.inf, neginf=-math.inf)
    offered = proposal, offer.log_proposal.where(accepted, log_proposal)
    return replace(state.replaced_where(accepted, offer.state), offered=offered), accepted
