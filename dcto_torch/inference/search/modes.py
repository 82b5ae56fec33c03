"""Finds the modes of a density by multistart optimisation, with more starts while some may be missing."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.density import Density
from dcto_torch.inference.search.bfgs import bfgs
from dcto_torch.inference.search.laplace import (
    GAIN,
    MOSTLY_REACHED,
    TOUCHING,
    ModeSearch,
    depth_of,
    modes_among,
)

NO_PROBABILITY = (
    "No value of the parameters gives the measurements any probability. Check that the simulator returns "
    "finite numbers at the measured settings."
)
# Past this many searches, a dense look finds a small basin for less.
_MOST_STARTS = 512
# A dense look costs about this many calls, within two caps. On `benchmarks/mixtures.py`, the basins of the
# modes that 512 searches miss hold down to 1e-5 of the prior.
_LOOK_CALLS, _MOST_LOOKED_AT, _ALONG_AN_AXIS = 64, 2**18, 256
# The searches that start from it in one round; and in prior sds, the widest mode that calls for one.
_UNEXPLAINED, _NARROW = 16, 0.1
# Least-squares searches go on until this share of them lead to the modes: in ordinary ranges, and in wide
# ones, where a better mode has more room to hide.
_FEW_TRAPS, _NO_TRAPS = 0.5, 0.9
# The misfits that a missed mode may explain: any plain pattern if searches are trapped, else only a gross
# one.
_CLOSE_FIT, _NO_FIT = 0.01, 0.5


def find_modes(
    density: Density, count: int, generator: torch.Generator, hint: Tensor | None = None
) -> ModeSearch:
    """Searches from `count` starts, and doubles them while that may show another mode."""
    clock.stage("searching for modes")
    search = modes_among(density, *searched(density, count, generator, hint))
    for _ in range(int(math.log2(_MOST_STARTS / count))):
        known, trapped = len(search.sizeable), _is_trapped(density, search)
        if not _has_several(search) and not trapped:
            break
        search = search.extended(density, *searched(density, len(search.ends), generator))
        if not trapped and len(search.sizeable) <= known and search.is_saturated():
            break
    search = _with_scanned(density, search)
    if density.least_squares is None:
        # A hint is the end of a search that has looked densely already.
        return _with_unexplained(density, search, generator) if hint is None else search
    # As many more as the calls carry for nothing. A step costs an evaluation for every parameter.
    more = min(density.break_even // density.dimensions, _MOST_STARTS) - len(search.ends)
    is_wanted = more > 1 and _has_several(search)
    return search.extended(density, *searched(density, more, generator)) if is_wanted else search


def searched(
    density: Density, count: int, generator: torch.Generator, hint: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Returns the ends of `count` independent searches, or of as many as could start, and their values."""
    if density.least_squares is not None:
        starts, covariances = density.least_squares(count, generator)
        if (possible := density(starts).isfinite()).any():
            return ascend(density, starts[possible], covariances[possible])
    starts = scattered_starts(density, count, generator, hint)
    if density.guide is None:
        return ascend(density, starts)
    # A bias, or errors with a long memory, can explain a poor fit away, and so trap every climb from afar.
    guided, covariances = density.guide(count // 2, generator)
    starts, possible = starts[: count - len(guided)], density(guided).isfinite()
    unknown = identity_like(starts).expand(len(starts), -1, -1)
    return ascend(density, torch.cat([starts, guided[possible]]), torch.cat([unknown, covariances[possible]]))


def ascend(density: Density, starts: Tensor, covariance: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Climbs to the modes. BFGS needs a few steps for each dimension to learn the curvature."""
    return bfgs(density, starts, GAIN, 40 + 6 * density.dimensions, covariance)


def scattered_starts(
    density: Density, count: int, generator: torch.Generator, hint: Tensor | None = None
) -> Tensor:
    """Makes each start the best of a few prior draws of its own, so they stay spread over the basins.

    Where most of the prior is impossible, it is the best of many.
    """
    for tries in (4, 256):
        candidates = normal((tries, count, density.dimensions), generator)
        if hint is not None:
            hints = hint.reshape(-1, density.dimensions)[:count]
            candidates[:, : len(hints)] = hints
        values, best = density(candidates).max(0)
        if values.isfinite().sum() > count / 4 or (tries > 4 and values.isfinite().any()):
            return candidates[best, torch.arange(count, device=best.device)][values.isfinite()]
    raise InputError(NO_PROBABILITY)


def unexplained_wells(density: Density, best: Tensor, centres: Tensor, sds: Tensor) -> tuple[Tensor, bool]:
    """Scans about the `best` point, and returns the wells that belong to none of the modes at `centres`.

    It also says whether every mode has a well. A mode's own is the nearest, since a bias may have moved it a
    little way off. One that stands above the mode is another, however near: a wide mode can hold a narrow
    well.
    """
    if density.scan is None or not len(wells := density.scan(best)):
        return centres[:0], False
    distances, nearest = ((wells.unsqueeze(1) - centres).abs() / sds).amax(-1).min(0)
    is_own = (distances < TOUCHING) & (density(wells[nearest]) < density(centres) + 1)
    is_new = torch.ones_like(wells[:, 0], dtype=torch.bool)
    is_new[nearest[is_own]] = False
    return wells[is_new], bool(is_own.all())


def is_poor_fit(density: Density, search: ModeSearch, position: Tensor) -> bool:
    """Says whether the fit at `position` is poor in a way that a missed mode would explain.

    If it is a fit of sorts and nearly every search leads to it, the fault is the model's.
    """
    if density.least_squares is None or not density.least_squares.is_wide(position):
        return False
    return density.least_squares.misfit(position) > (_NO_FIT if search.reached > _NO_TRAPS else _CLOSE_FIT)


def _with_scanned(density: Density, search: ModeSearch) -> ModeSearch:
    sds = search.modes.covariances.diagonal(dim1=-2, dim2=-1).sqrt()
    wells, are_confirmed = unexplained_wells(density, search.best, search.modes.centres, sds)
    return _with_found(
        density, replace(search, is_dense=are_confirmed and search.reached < MOSTLY_REACHED), wells
    )


def _with_unexplained(density: Density, search: ModeSearch, generator: torch.Generator) -> ModeSearch:
    """Searches from the prior draws where the density most exceeds the modes' Gaussians (Bornkamp 2011).

    Beside a wide mode, a narrow one has a basin far smaller than its share, which only a dense look comes
    upon. A single mode that is as wide as the prior in some direction hides none.
    """
    is_narrow = torch.linalg.eigvalsh(search.modes.covariances).max() < _NARROW**2
    if not (is_narrow or _has_several(search)):
        return search
    count = min(_LOOK_CALLS * density.break_even, _MOST_LOOKED_AT, _ALONG_AN_AXIS**density.dimensions)
    values = density(points := normal((count, density.dimensions), generator))
    while True:
        known, gaussians = len(search.sizeable), replace(search.modes, degrees=math.inf)
        explained = torch.cat(
            [gaussians.log_prob(each) for each in points.split(density.piece(points.device))]
        )
        # Relative to its depth, or the farthest points would always lead, wherever a tail is heavy.
        depths = search.values.max() - values + depth_of(density.dimensions)
        excess = (values - search.log_mass - explained) / depths
        starts = points[excess.nan_to_num(-math.inf).topk(min(_UNEXPLAINED, count)).indices]
        search = _with_found(density, search, starts[density(starts).isfinite()])
        if len(search.sizeable) <= known or search.is_full:
            return search


def _with_found(density: Density, search: ModeSearch, starts: Tensor) -> ModeSearch:
    """Adds the searches from starts that a dense look chose, where they end in a new mode.

    Each counts twice, since looking again as densely would find it again.
    """
    if not len(starts):
        return search
    ends, values = ascend(density, starts)
    owners, known = search.extended(density, ends, values).owners, len(search.ends)
    is_new = (owners[known:] >= 0) & ~torch.isin(owners[known:], owners[:known])
    if not is_new.any():
        return search
    return replace(
        search.extended(density, ends[is_new].repeat(2, 1), values[is_new].repeat(2)), is_dense=True
    )


def _has_several(search: ModeSearch) -> bool:
    """Says whether there are several modes, but few enough to count: most are reached more than twice."""
    return 1 < len(search.sizeable) <= 0.4 * int((search.owners >= 0).sum()) and not search.is_full


def _is_trapped(density: Density, search: ModeSearch) -> bool:
    """Says whether there are traps or wide ranges, where least squares is cheap enough to keep looking."""
    if density.least_squares is None:
        return False
    if density.least_squares.is_wide(search.best):
        return search.reached < _NO_TRAPS or is_poor_fit(density, search, search.best)
    return search.reached < _FEW_TRAPS and not (density.is_costly and search.is_often_reached)
