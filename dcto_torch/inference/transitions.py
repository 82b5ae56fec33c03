"""The moves of the samplers, each a function from state to state that leaves the density invariant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from pyro.ops import integrator
from torch import Tensor

from dcto_torch.gp.randomness import choose, normal, uniform
from dcto_torch.inference.density import Density
from dcto_torch.inference.proposal import Mixture


@dataclass(frozen=True)
class State:
    """`position` is `chains x parameters`.

    `gradient` is the surrogate's, and None when a jump has made it stale. `offered` holds a proposal and its
    log density here, which one jump leaves for the next.
    """

    position: Tensor
    log_density: Tensor
    log_surrogate: Tensor
    gradient: Tensor | None = None
    offered: tuple[Mixture, Tensor] | None = None

    def replaced_where(self, accepted: Tensor, new: "State") -> "State":
        rows = accepted.unsqueeze(-1)
        return State(
            new.position.where(rows, self.position),
            new.log_density.where(accepted, self.log_density),
            new.log_surrogate.where(accepted, self.log_surrogate),
            None
            if new.gradient is None or self.gradient is None
            else new.gradient.where(rows, self.gradient),
        )


def is_steady(earlier: State, now: State) -> bool:
    """Whether as many chains have fallen in log density as have risen, within chance."""
    risen, fallen = (
        int((now.log_density > earlier.log_density).sum()),
        int((now.log_density < earlier.log_density).sum()),
    )
    return abs(risen - fallen) <= 2.5 * math.sqrt(risen + fallen)


@dataclass(frozen=True)
class TargetDensity:
    """The `density` to sample, and a `surrogate` that may be cheaper and only similar.

    The surrogate steers trajectories and picks among jumps. Every move is accepted by the density itself,
    so a poor surrogate costs speed and never accuracy.
    """

    density: Density
    surrogate: Density

    def state(
        self, position: Tensor, log_surrogate: Tensor | None = None, gradient: Tensor | None = None
    ) -> State:
        log_surrogate = self.surrogate(position) if log_surrogate is None else log_surrogate
        return State(
            position,
            log_surrogate if self.surrogate is self.density else self.density(position),
            log_surrogate,
            gradient,
        )


def leapfrog(
    target: TargetDensity,
    state: State,
    momentum: Tensor,
    factor: Tensor | None,
    step_size: Tensor,
    steps: int,
) -> tuple[State, Tensor]:
    """Follow Hamilton's equations in the coordinates that any `factor` whitens, by Pyro's integrator."""
    value, gradient = state.log_surrogate, state.gradient
    assert gradient is not None

    def placed(whitened: Tensor) -> Tensor:
        # A runaway chain is held where every prior can still be evaluated; its energy then rejects it.
        moved = whitened.detach() if factor is None else whitened.detach() @ factor.T
        return (state.position + moved).nan_to_num(0.0).clamp(-1e9, 1e9)

    def force(slope: Tensor) -> Tensor:
        return -slope if factor is None else slope @ -factor

    def potential(z: dict[str, Tensor]) -> Tensor:
        """Pyro wants one number for all the chains, and only for its gradient. The energies are kept here."""
        nonlocal value, gradient
        value, gradient = target.surrogate.with_gradient(placed(z["moved"]))
        return (z["moved"] * force(gradient)).sum()

    with torch.enable_grad():
        end, momenta, _, _ = integrator.velocity_verlet(
            {"moved": torch.zeros_like(momentum)},
            {"moved": momentum},
            potential,
            lambda r: r,
            step_size,
            steps,
            {"moved": force(gradient)},
        )
    return target.state(placed(end["moved"]), value, gradient), momenta["moved"]


def hamiltonian_step(
    target: TargetDensity,
    state: State,
    factor: Tensor | None,
    step_size: float,
    steps: int,
    generator: torch.Generator,
) -> tuple[State, Tensor]:
    """One HMC trajectory for each chain, accepted or rejected alone.

    Also returns the acceptance probabilities.
    """
    if state.gradient is None:
        state = replace(state, gradient=target.surrogate.with_gradient(state.position)[1])
    momentum = normal(state.position.shape, generator)
    # Each chain draws its own step size. That varies the path length, and a small one frees a chain from a
    # funnel.
    sizes = step_size * (0.15 + 1.2 * uniform((len(momentum), 1), generator).pow(0.6))
    end, end_momentum = leapfrog(target, state, momentum, factor, sizes, steps)
    change = end.log_density - state.log_density + (momentum.square() - end_momentum.square()).sum(-1) / 2
    probability = change.nan_to_num(-math.inf).clamp(max=0).exp()
    return state.replaced_where(uniform(probability.shape, generator) < probability, end), probability


def walk(
    target: TargetDensity, state: State, shapes: Mixture, step_size: float, generator: torch.Generator
) -> tuple[State, Tensor]:
    """A random-walk step in the shape of a component that lies where the chain does. It needs no gradient.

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
    """Offers for many iterations in one call, from `tries x iterations x chains` draws of the proposal."""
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
    """Multiple-try independence sampling (Liu 2001), with delayed acceptance by the density itself.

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
