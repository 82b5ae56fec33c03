"""Find the modes of a density, from many starts at once, and say how sure it is that they are all."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.density import Density
from dcto_torch.inference.search.bfgs import bfgs, curvature

NO_PROBABILITY = (
    "No value of the parameters gives the measurements any probability. Check that the simulator returns "
    "finite numbers at the measured settings."
)
_MOST_MODES = 24
# In log density: the gain below which a search for a mode stops.
_GAIN = 0.03
# Shares of the posterior: below the first a mode is dropped, and above the second it must be found twice.
_NEGLIGIBLE, _SIZEABLE = 1e-5, 0.01
# Two modes run into each other within this many standard deviations, along the line between them.
_TOUCHING = 4.0
_MOST_STARTS, _MOST_POLISHES = 512, 2
# A dense look takes this many pieces of the density, within two caps. On `benchmarks/mixtures.py`, the basins
# of the modes that 512 searches miss hold down to 1e-5 of the prior.
_LOOK_PIECES, _MOST_LOOKED_AT, _ALONG_AN_AXIS = 64, 2**18, 256
# The searches that start from it in one round; and in prior sds, the widest mode that calls for one.
_UNEXPLAINED, _NARROW = 16, 0.1
# Shares of the searches that lead to the modes, and sizes of a scout's misfit.
_FEW_TRAPS, _NO_TRAPS = 0.5, 0.9
_CLOSE_FIT, _NO_FIT = 0.01, 0.5
MOSTLY_REACHED = 0.3
"""If fewer of the searches lead to the modes, a better one may have a basin that all of them missed."""


@dataclass(frozen=True)
class Modes:
    """Laplace approximations: `centres` is `modes x parameters`, and `shares` sum to one."""

    centres: Tensor
    covariances: Tensor
    shares: Tensor

    def log_prob(self, points: Tensor) -> Tensor:
        """Of their mixture."""
        total = torch.full_like(points[:, 0], -math.inf)
        for centre, covariance, share in zip(self.centres, self.covariances, self.shares, strict=True):
            variances, axes = torch.linalg.eigh(covariance)
            variances = variances.clamp(min=1e-18)
            squares = ((points - centre) @ axes).square() @ (1 / variances)
            total = total.logaddexp(share.log() - (squares + (2 * math.pi * variances).log().sum()) / 2)
        return total


@dataclass(frozen=True)
class ModeSearch:
    """Where searches ended, and the `modes` among those `ends`.

    `owners` holds for each end the index of its mode, or -1 if it led to none that matters. `log_mass` is the
    log of the density's integral, by Laplace's method. It `is_dense` if a dense look found modes that few
    searches or none had reached, so that their count says nothing.
    """

    ends: Tensor
    values: Tensor
    modes: Modes
    owners: Tensor
    log_mass: float
    is_dense: bool = False

    @cached_property
    def regions(self) -> Tensor:
        """A number for each mode, shared with those that it runs into, as the stops along a ridge do."""
        gaps = self.modes.centres.unsqueeze(1) - self.modes.centres
        reach = torch.einsum("abi,aij,abj->ab", gaps, self.modes.covariances, gaps)
        touches = gaps.square().sum(-1).square() <= _TOUCHING**2 * torch.maximum(reach, reach.T)
        return torch.as_tensor(connected_components(touches.cpu().numpy())[1], device=gaps.device).long()

    @property
    def is_full(self) -> bool:
        """Whether there may be more separate modes than are kept."""
        return len(self.regions.unique()) >= _MOST_MODES

    @property
    def sizeable(self) -> Tensor:
        """The numbers of the regions that hold much of the posterior."""
        return (self.regions.bincount(self.modes.shares) > _SIZEABLE).nonzero()[:, 0]

    @property
    def reached(self) -> float:
        """The share of the searches that led to a mode."""
        return float((self.owners >= 0).double().mean())

    def is_saturated(self, sources: Tensor | None = None) -> bool:
        """Whether each sizeable region was found twice, which makes another one unlikely (Good 1953).

        Ends with the same number in `sources` are not independent, and count once.
        """
        sources = torch.arange(len(self.ends), device=self.ends.device) if sources is None else sources
        regions = self.regions[self.owners].where(self.owners >= 0, -1)
        return all(len(sources[regions == region].unique()) > 1 for region in self.sizeable)


def find_modes(
    density: Density, count: int, generator: torch.Generator, hint: Tensor | None = None
) -> ModeSearch:
    """From `count` starts, which are doubled while that may show another mode."""
    clock.stage("searching for modes")
    search = modes_among(density, *searched(density, count, generator, hint))
    for _ in range(int(math.log2(_MOST_STARTS / count))):
        known, trapped = len(search.sizeable), _is_trapped(density, search)
        if not _has_several(search) and not trapped:
            break
        search = extended(search, density, *searched(density, len(search.ends), generator))
        if not trapped and len(search.sizeable) <= known and search.is_saturated():
            break
    search = _with_scanned(density, search)
    if density.least_squares is None:
        # A hint is the end of a search that has looked densely already.
        return _with_unexplained(density, search, generator) if hint is None else search
    # Each of its steps costs an evaluation for every parameter.
    more = min(density.break_even // density.dimensions, _MOST_STARTS) - len(search.ends)
    is_wanted = more > 1 and _has_several(search)
    return extended(search, density, *searched(density, more, generator)) if is_wanted else search


def _with_scanned(density: Density, search: ModeSearch) -> ModeSearch:
    if density.scan is None or not len(starts := density.scan(search.ends[search.values.argmax()])):
        return search
    # Each mode has a well of its own, though a bias may have moved it a little way off. One that stands above
    # the mode is another, however near: a narrow well can lie within a wide mode.
    sds = search.modes.covariances.diagonal(dim1=-2, dim2=-1).sqrt()
    distances, nearest = ((starts.unsqueeze(1) - search.modes.centres).abs() / sds).amax(-1).min(0)
    is_own = (distances < _TOUCHING) & (density(starts)[nearest] < density(search.modes.centres) + 1)
    is_new = torch.ones_like(starts[:, 0], dtype=torch.bool)
    is_new[nearest[is_own]] = False
    is_confirmed = search.reached < MOSTLY_REACHED and bool(is_own.all())
    return _with_found(density, replace(search, is_dense=is_confirmed), starts[is_new])


def _with_unexplained(density: Density, search: ModeSearch, generator: torch.Generator) -> ModeSearch:
    """Search from the prior draws where the density most exceeds the Gaussians of the modes (Bornkamp 2011).

    Beside a wide mode, a narrow one has a basin far smaller than its share, which only a dense look comes
    upon. A single mode that is as wide as the prior in some direction hides none.
    """
    is_narrow = torch.linalg.eigvalsh(search.modes.covariances).max() < _NARROW**2
    if not (is_narrow or _has_several(search)):
        return search
    count = min(_LOOK_PIECES * density.break_even, _MOST_LOOKED_AT, _ALONG_AN_AXIS**density.dimensions)
    values = density(points := normal((count, density.dimensions), generator))
    while True:
        known, explained = len(search.sizeable), search.modes.log_prob(points)
        # Relative to its depth, or the farthest points would always lead, wherever a tail is heavy.
        excess = (values - search.log_mass - explained) / (
            search.values.max() - values + depth_of(density.dimensions)
        )
        starts = points[excess.nan_to_num(-math.inf).topk(min(_UNEXPLAINED, count)).indices]
        search = _with_found(density, search, starts[density(starts).isfinite()])
        if len(search.sizeable) <= known or search.is_full:
            return search


def _with_found(density: Density, search: ModeSearch, starts: Tensor) -> ModeSearch:
    """With searches from starts that a dense look chose. Only those that end in a new mode are kept.

    Each counts twice, since looking again as densely would find it again.
    """
    if not len(starts):
        return search
    ends, values = ascend(density, starts)
    wider, known = extended(search, density, ends, values), len(search.ends)
    owners = wider.owners[known:]
    is_new = (owners >= 0) & ~torch.isin(owners, wider.owners[:known])
    if not is_new.any():
        return search
    return replace(
        extended(search, density, ends[is_new].repeat(2, 1), values[is_new].repeat(2)), is_dense=True
    )


def _has_several(search: ModeSearch) -> bool:
    """Where nearly every search ends in a place of its own, no affordable number will find them all."""
    return 1 < len(search.sizeable) <= 0.4 * int((search.owners >= 0).sum()) and not search.is_full


def _is_trapped(density: Density, search: ModeSearch) -> bool:
    """A scout is cheap enough to keep looking wherever there are traps, or wide ranges in which to hide."""
    if density.least_squares is None:
        return False
    best = search.ends[search.values.argmax()]
    enough = _NO_TRAPS if density.least_squares.is_wide(best) else _FEW_TRAPS
    return search.reached < enough or is_poor_fit(density, search, best)


def is_poor_fit(density: Density, search: ModeSearch, position: Tensor) -> bool:
    """Whether the fit at `position` is poor in a way that a missed mode would explain.

    If it is a fit of sorts and nearly every search leads to it, the fault is the model's.
    """
    if density.least_squares is None or not density.least_squares.is_wide(position):
        return False
    return density.least_squares.misfit(position) > (_NO_FIT if search.reached > _NO_TRAPS else _CLOSE_FIT)


def searched(
    density: Density, count: int, generator: torch.Generator, hint: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The ends of `count` independent searches, or of as many as could start, and their log densities."""
    if density.least_squares is not None:
        starts, covariances = density.least_squares(count, generator)
        if (possible := density(starts).isfinite()).any():
            return ascend(density, starts[possible], covariances[possible])
    return ascend(density, scattered_starts(density, count, generator, hint))


def ascend(density: Density, starts: Tensor, covariance: Tensor | None = None) -> tuple[Tensor, Tensor]:
    return bfgs(density, starts, _GAIN, 40 + 6 * density.dimensions, covariance)


def extended(search: ModeSearch, density: Density, ends: Tensor, values: Tensor) -> ModeSearch:
    wider = modes_among(density, torch.cat([search.ends, ends]), torch.cat([search.values, values]))
    return replace(wider, is_dense=search.is_dense)


def modes_among(density: Density, ends: Tensor, values: Tensor) -> ModeSearch:
    """Group the `ends` of searches by mode, and leave out the modes of negligible mass.

    In a curved valley searches stall at many places, which would pass for as many modes. So where there seem
    to be several, each goes on from its true curvature, while that helps.
    """
    search = _grouped(density, ends, values)
    for _ in range(_MOST_POLISHES):
        modes, owners = search.modes, search.owners
        if len(modes.shares) == 1 and search.reached > MOSTLY_REACHED:
            return search
        tops, heights = bfgs(
            density, modes.centres, _GAIN / 30, 20 + 3 * density.dimensions, modes.covariances
        )
        if (heights - density(modes.centres)).max() < _GAIN:
            return search
        led = owners >= 0
        search = _grouped(
            density,
            tops[owners].where(led.unsqueeze(-1), search.ends),
            heights[owners].where(led, search.values),
        )
    return search


def _grouped(density: Density, ends: Tensor, values: Tensor) -> ModeSearch:
    dimensions = density.dimensions
    unclaimed, owners = (
        values > values.max() - depth_of(dimensions),
        torch.full_like(values, -1, dtype=torch.long),
    )
    centres: list[Tensor] = []
    covariances, masses = [], []
    while unclaimed.any() and len(centres) < _MOST_MODES:
        best = values.where(unclaimed, -math.inf).argmax()
        curvatures, axes = curvature(density, ends[best])
        distances = (((ends - ends[best]) @ axes).square() * curvatures).sum(-1)
        # An end that stopped short lies as far below the mode as its distance predicts.
        claimed = unclaimed & (distances <= 4 + 3 * (values[best] - values).clamp(max=dimensions))
        claimed[best] = True
        owners[claimed], unclaimed = len(centres), unclaimed & ~claimed
        centres.append(ends[best])
        covariances.append(axes / curvatures @ axes.T)
        masses.append(values[best] - (curvatures / (2 * math.pi)).log().sum() / 2)
    shares = torch.stack(masses).softmax(0)
    kept = shares > _NEGLIGIBLE
    owners = torch.where((owners >= 0) & kept[owners], kept.cumsum(0)[owners] - 1, -1)
    modes = Modes(torch.stack(centres)[kept], torch.stack(covariances)[kept], shares[kept])
    return ModeSearch(ends, values, modes, owners, float(torch.stack(masses).logsumexp(0)))


def depth_of(dimensions: int) -> float:
    """How far below the highest mode a wider one can lie, in log density, and still matter."""
    return 15 + 2.5 * dimensions


def scattered_starts(
    density: Density, count: int, generator: torch.Generator, hint: Tensor | None = None
) -> Tensor:
    """Each start is the best of a few prior draws of its own, so the starts stay spread over the basins."""
    for tries in (4, 256):
        candidates = normal((tries, count, density.dimensions), generator)
        if hint is not None:
            hints = hint.reshape(-1, density.dimensions)[:count]
            candidates[:, : len(hints)] = hints
        values, best = density(candidates).max(0)
        if values.isfinite().sum() > count / 4 or (tries > 4 and values.isfinite().any()):
            return candidates[best, torch.arange(count, device=best.device)][values.isfinite()]
    raise InputError(NO_PROBABILITY)
