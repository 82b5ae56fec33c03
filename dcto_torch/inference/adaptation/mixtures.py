"""Fits mixtures to weighted draws, by expectation maximisation (Cappé and others 2008).

Weights sum to the draws' effective sample size, which sets how many components they can support.
"""

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.randomness import integers
from dcto_torch.inference.mixture import Geometry, Mixture, cholesky, prior_mixture

# Every jump evaluates every component, so these bound a proposal's cost: for a mode, a block and a ridge.
_MOST_IN_A_MODE, _MOST_IN_A_BLOCK, _MOST_ON_A_RIDGE = 6, 4, 40
# More draws than this make a fit slower and hardly better.
_MOST_POSITIONS = 3_000
# A proposal need only be near the posterior, so the iteration is not run to its end.
_ITERATIONS = 8
# The weights of defensive components (Hesterberg 1995), beside fitted ones of weight one. They waste about
# that share of the jumps, and bound the importance weights: the prior, and the Laplace approximations.
_PRIOR_SHARE, _LAPLACE_SHARE = 0.02, 0.05
# The same for a block: one component for all its draws, and this many times as wide.
_BLOCK_SHARE, _BLOCK_WIDER = 0.12, 1.5


def defended(parts: list[tuple[float, Mixture]]) -> Mixture:
    """Blends the `parts` with a little of the prior, so that no region is out of reach."""
    centres = parts[0][1].centres
    return Mixture.blend([*parts, (_PRIOR_SHARE, prior_mixture(centres.shape[-1], centres.device))])


def geometry_of_modes(modes: Mixture) -> Geometry:
    """Takes the geometry from the Laplace approximations alone."""
    return Geometry(defended([(1.0, modes.levelled())]), modes.factors[modes.shares.argmax()])


def fit_geometry(
    positions: Tensor, weights: Tensor, modes: Mixture | None, generator: torch.Generator
) -> Geometry:
    """Fits a few components to the weighted `positions` of each of the `modes`, or of all as one mode."""
    if len(positions) > _MOST_POSITIONS:
        picks = torch.multinomial(weights, _MOST_POSITIONS, True, generator=generator)
        kept, counts = picks.unique(return_counts=True)
        positions, weights = positions[kept], counts * (weights.sum() / _MOST_POSITIONS).clamp(max=1)
    if modes is None:
        whole = _moments(positions, weights[None], positions[:1], 1e-12 * identity_like(positions))
        modes = Mixture.of(*whole, weights.new_ones(1))
    owned = modes.by_component(positions).softmax(0) * weights
    _, covariances = _moments(positions, owned, modes.centres, modes.covariances)
    shares = owned.sum(-1) / weights.sum()
    parts = [(_LAPLACE_SHARE, Mixture.of(modes.centres, 1.5 * covariances, modes.shares).levelled())]
    for share, own, covariance in zip(shares.tolist(), owned, covariances, strict=True):
        if (size := float(own.sum())) > 2:
            count = _components_for(size, positions.shape[-1], _MOST_IN_A_MODE)
            centres = positions[torch.multinomial(own, count, replacement=True, generator=generator)]
            start = Mixture.of(centres, covariance.expand(count, -1, -1), own.new_ones(count))
            parts.append((share, _maximised(start, positions, own)))
    return Geometry(defended(parts), cholesky((shares[:, None, None] * covariances).sum(0)))


def subdivided(mixture: Mixture, positions: Tensor, weights: Tensor, generator: torch.Generator) -> Mixture:
    """Fits as many small components as the weighted `positions` can support.

    Each starts with the shape that `mixture` has where it lies, so together they can follow a curve, and
    each needs only a few draws for every dimension.
    """
    count = min(max(int(weights.sum() / (6 * positions.shape[-1] + 12)), 1), _MOST_ON_A_RIDGE)
    centres = positions[torch.multinomial(weights, count, generator=generator)]
    covariances = mixture.covariances[mixture.by_component(centres).argmax(0)]
    return _maximised(Mixture.of(centres, covariances / 2, weights.new_ones(count)), positions, weights)


def refitted(blocks: Mixture, points: Tensor, weight: float, generator: torch.Generator) -> Mixture:
    """Fits each block's mixture again, to `count x blocks x width` points that all have one `weight`."""
    weights = points.new_full((points.shape[1], 1, len(points)), weight)
    ones, form = torch.ones_like(weights[..., 0]), (blocks.degrees, blocks.real)
    centre, covariance = _moments(points, weights, blocks.centres[:, :1], blocks.pooled_covariance[:, None])
    fitted = whole = Mixture.of(centre, covariance, ones, *form)
    if (count := _components_for(weight * len(points), points.shape[-1], _MOST_IN_A_BLOCK)) > 1:
        centres = points[integers(len(points), (count,), generator)].transpose(0, 1)
        start = Mixture.of(centres, covariance.expand(-1, count, -1, -1), ones.expand(-1, count), *form)
        fitted = _maximised(start, points, weights)
    # A Student t is wider than its scale. Half of that is taken back, and half kept as a margin.
    narrowed = fitted.scaled((1 - 1 / blocks.degrees) ** 0.5)
    return Mixture.blend([(1.0, narrowed), (_BLOCK_SHARE, whole.scaled(_BLOCK_WIDER))])


def _components_for(draws: float, width: int, most: int) -> int:
    """Allows two effective draws for each number in a component, and some more where those are few."""
    return int(min(max(draws / (width**2 + 8 * width + 20), 1), most))


def _maximised(start: Mixture, points: Tensor, weights: Tensor) -> Mixture:
    """Runs expectation maximisation, with each covariance shrunk towards that of the `start`."""
    mixture = start
    for _ in range(1 if start.shares.shape[-1] == 1 else _ITERATIONS):
        owned = mixture.by_component(points).softmax(-2) * weights
        moments = _moments(points, owned, mixture.centres, start.covariances)
        mixture = Mixture.of(*moments, owned.sum(-1) + 1e-3, start.degrees, start.real)
    return mixture


def _moments(points: Tensor, weights: Tensor, centre: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Returns a centre and a covariance for each row of weights, given guesses at both.

    The guessed `covariance` is the mean of the weakest inverse Wishart prior that has one. The guessed
    `centre` serves only a row with no weight.
    """
    rows, totals = points.movedim(0, -2), weights.sum(-1, keepdim=True)
    centres = (weights @ rows + 1e-9 * centre) / (totals + 1e-9)
    centred, strength = rows.unsqueeze(-3) - centres.unsqueeze(-2), points.shape[-1] + 2
    scatter = (centred * weights.unsqueeze(-1)).mT @ centred
    return centres, (scatter + strength * covariance) / (totals.unsqueeze(-1) + strength)
