"""Fits mixtures to weighted draws, by expectation maximisation."""

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.inference.mixture import Geometry, Mixture, cholesky, prior_mixture
from dcto_torch.inference.search.modes import Modes

_MOST_COMPONENTS, _MOST_SUBDIVISIONS = 6, 40
_MOST_POSITIONS = 3_000
_PRIOR_SHARE = 0.02


def geometry_of_modes(modes: Modes) -> Geometry:
    # Laplace's shares are rough, so small modes are tried more often than they seem to deserve.
    laplace = Mixture.of(modes.centres, modes.covariances, modes.shares.sqrt())
    return Geometry(defended([(1.0, laplace)]), cholesky(modes.covariances[modes.shares.argmax()]))


def fit_geometry(
    positions: Tensor, weights: Tensor, modes: Modes | None, generator: torch.Generator
) -> Geometry:
    """Fit weighted `positions`, a few components to each mode. `weights` sum to the effective sample size."""
    if len(positions) > _MOST_POSITIONS:
        kept, counts = torch.multinomial(weights, _MOST_POSITIONS, True, generator=generator).unique(
            return_counts=True
        )
        positions, weights = (
            positions[kept],
            counts * min(float(weights.sum()) / _MOST_POSITIONS, 1.0) * weights.new_ones(()),
        )
    if modes is None:
        centre, covariance = _moments(positions, weights.unsqueeze(0), 1e-12 * identity_like(positions))
        modes = Modes(centre, covariance, weights.new_ones(1))
    laplace = Mixture.of(modes.centres, modes.covariances, modes.shares)
    owned = laplace.by_component(positions).softmax(0) * weights
    _, covariances = _moments(positions, owned, modes.covariances, modes.centres)
    shares = owned.sum(-1) / weights.sum()
    parts = [(0.05, Mixture.of(modes.centres, 1.5 * covariances, modes.shares.sqrt()))]
    for share, own, covariance in zip(shares.tolist(), owned, covariances, strict=True):
        if own.sum() > 2:
            parts.append((share, _within_mode(positions, own, covariance, generator)))
    return Geometry(defended(parts), cholesky((shares[:, None, None] * covariances).sum(0)))


def subdivided(mixture: Mixture, positions: Tensor, weights: Tensor, generator: torch.Generator) -> Mixture:
    """As many small components as the weighted `positions` can support.

    Each starts with the shape that `mixture` has where it lies, so together they can follow a curve.
    """
    count = min(max(int(weights.sum() / (6 * positions.shape[-1] + 12)), 1), _MOST_SUBDIVISIONS)
    centres = positions[torch.multinomial(weights, count, generator=generator)]
    factors = mixture.factors[mixture.by_component(centres).argmax(0)]
    return _expectation_maximisation(positions, weights, centres, factors @ factors.mT / 2)


def defended(parts: list[tuple[float, Mixture]]) -> Mixture:
    """With a little of the prior, so that no region is out of reach."""
    centres = parts[0][1].centres
    return Mixture.blend([*parts, (_PRIOR_SHARE, prior_mixture(centres.shape[-1], centres.device))])


def _moments(
    positions: Tensor, weights: Tensor, guess: Tensor, fallback: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """A centre and covariance for each row of weights.

    The `guess` counts as a few draws, to keep it full rank.
    """
    totals = weights.sum(-1, keepdim=True)
    centres = (weights @ positions + 1e-9 * (positions[0] if fallback is None else fallback)) / (
        totals + 1e-9
    )
    centred = positions - centres.unsqueeze(-2)
    strength = positions.shape[-1] + 2
    scatter = (centred * weights.unsqueeze(-1)).mT @ centred
    return centres, (scatter + strength * guess) / (totals.unsqueeze(-1) + strength)


def _within_mode(
    positions: Tensor, weights: Tensor, covariance: Tensor, generator: torch.Generator
) -> Mixture:
    dimensions = positions.shape[-1]
    count = int(min(max(float(weights.sum()) / (dimensions**2 + 8 * dimensions + 20), 1), _MOST_COMPONENTS))
    centres = positions[torch.multinomial(weights, count, replacement=True, generator=generator)]
    return _expectation_maximisation(positions, weights, centres, covariance.expand(count, -1, -1))


def _expectation_maximisation(
    positions: Tensor, weights: Tensor, centres: Tensor, guesses: Tensor
) -> Mixture:
    mixture = Mixture.of(centres, guesses, weights.new_ones(len(centres)))
    for _ in range(1 if len(centres) == 1 else 8):
        owned = mixture.by_component(positions).softmax(0) * weights
        centres, covariances = _moments(positions, owned, guesses, centres)
        mixture = Mixture.of(centres, covariances, owned.sum(-1) + 1e-3)
    return mixture
