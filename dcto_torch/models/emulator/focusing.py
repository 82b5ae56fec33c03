"""Fits a focused emulator: chooses the runs that each local GP takes, and how far it reaches."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like, inverse_root, spread_between
from dcto_torch.gp.separable import fit_separable
from dcto_torch.models.emulator.focused import Blend, FocusedEmulator, Gate
from dcto_torch.models.emulator.patch import Patch
from dcto_torch.models.emulator.training import Snapshots
from dcto_torch.problem.specification import Specification

# For a local GP and for the global one. Every wave refits each several times, at the cube of its runs.
_MOST_RUNS, _MOST_GENERAL_RUNS = 300, 400
# The fewest errors from which a variance is rescaled: at isolated runs, and at runs beyond a patch's own.
_FEWEST_ISOLATED, _FEWEST_BEYOND = 12, 3
# The shares of the runs that a patch is tried with. Fewer runs are more local, and more are better fitted.
_SHARES = (0.3, 0.5, 0.75)
# A gate shuts this many times further out than the runs of its patch lie. A wider band makes the hand-over
# smoother, but trusts the patch further from its runs.
_REACH = 1.4
# Once runs crowd about the posterior, few lie far from it, and a sharp turn between those is never seen.
# So the global GP's variance is multiplied by this.
_UNSEEN = 2


def focused_on(
    spec: Specification, clouds: Sequence[tuple[Tensor, bool]], device: torch.device
) -> FocusedEmulator:
    """Fits a local GP about each of the `clouds`, and a global one to the rest of the runs.

    A cloud holds unit-scaled values of θ_c from one mode, and whether that mode holds part of the posterior.
    """
    runs = Snapshots.of(spec, device)
    local = [found for each in clouds if (found := _local_patch(runs, *each)) is not None]
    gates = [gate for _, gate in local]
    general = _fitted(runs, _spread_out(runs.settings, [patch.rows for patch, _ in local]), 0)
    # Crowded runs are easy to predict from each other. It is the isolated ones that show its error elsewhere.
    isolated = general.gp.left_out()[1].sum(-1).log().sum(0).argsort(descending=True)
    isolated = isolated[: max(len(isolated) // 3, _FEWEST_ISOLATED)] if local else isolated
    gp = general.gp.calibrated(isolated)
    general = replace(general, gp=replace(gp, inflation=_UNSEEN * gp.inflation) if local else gp)
    return FocusedEmulator(spec, Blend([general, *(patch for patch, _ in local)], gates))


def _local_patch(runs: Snapshots, cloud: Tensor, is_likely: bool) -> tuple[Patch, Gate] | None:
    """Fits a GP to as many of the nearest runs as predict the very nearest best. None if runs are too few."""
    (count, dimensions), constants = runs.settings.shape, cloud.shape[-1]
    fewest = _fewest_runs(dimensions)
    if count < 1.25 * fewest:
        return None
    centre, whitening = _whitening(cloud, constants)
    distances, order = ((runs.settings[:, -constants:] - centre) @ whitening).norm(dim=-1).sort()
    sizes = sorted(
        {min(max(round(share * count), fewest), _MOST_RUNS) for share in _SHARES[: None if is_likely else 1]}
    )
    core = torch.arange(max(sizes[0] // 2, 1), device=order.device)
    patch = min(
        (_fitted(runs, order[:size], constants) for size in sizes), key=lambda each: _error(each, core)
    )
    # The cloud itself lies inside, even if the nearest runs are nearer still.
    inner = torch.maximum(distances[len(patch.rows) - 1], ((cloud - centre) @ whitening).norm(dim=-1).max())
    gate = Gate(centre, whitening, inner, _REACH * inner)
    gp, count = patch.gp.calibrated(core), len(patch.rows)
    beyond = order[count : count + fewest // 2][distances[count : count + fewest // 2] < gate.outer]
    if len(beyond) >= _FEWEST_BEYOND:
        # Leaving one out flatters a GP whose metric was fitted to them all. The next runs were never seen,
        # but lie at its edge, so the truth is between the two.
        points = (runs.settings[beyond] - patch.centre) @ patch.whitening
        gp = replace(
            gp, inflation=gp.inflation * gp.surprise(points, runs.values[:, beyond]).clamp(min=1).sqrt()
        )
    return replace(patch, gp=gp), gate


def _fewest_runs(dimensions: int) -> int:
    """Returns the size of the smallest patch: a few runs for each coefficient of its linear trend."""
    return 4 * dimensions + 6


def _error(patch: Patch, rows: Tensor) -> float:
    errors = patch.gp.left_out()[0][:, rows]
    return float((errors.square().mean(-1).sqrt().mean(-1) + 1e-12).log().sum().nan_to_num(math.inf))


def _fitted(runs: Snapshots, rows: Tensor, constants: int) -> Patch:
    centre, whitening = _whitening(settings := runs.settings[rows], constants)
    return Patch(
        runs, rows, centre, whitening, fit_separable((settings - centre) @ whitening, runs.values[:, rows])
    )


def _whitening(points: Tensor, together: int) -> tuple[Tensor, Tensor]:
    """Returns the mean, and a matrix that whitens the last columns `together` and standardises the rest."""
    covariance, identity = spread_between(points), identity_like(points)
    joint = torch.arange(len(identity), device=points.device) >= len(identity) - together
    covariance = covariance * torch.maximum(identity, (joint & joint.unsqueeze(-1)).to(points))
    # A held input has no spread, and an equality between inputs leaves a direction without any.
    floors = (1e-8 * covariance.diagonal()).where(covariance.diagonal() > 1e-24, 1.0)
    return points.mean(0), inverse_root(covariance + torch.diag(floors)).T


def _spread_out(settings: Tensor, taken: Sequence[Tensor]) -> Tensor:
    """Picks the global GP's runs by maximin distance: a few more than the patches have not `taken`."""
    free = torch.ones(len(settings), dtype=torch.bool, device=settings.device)
    for rows in taken:
        free[rows] = False
    wanted = min(
        int(free.sum()) + _fewest_runs(settings.shape[-1]) * len(taken), len(settings), _MOST_GENERAL_RUNS
    )
    if wanted == len(settings):
        return torch.arange(wanted, device=settings.device)
    chosen, gaps = [0], torch.full_like(settings[:, 0], math.inf)
    while len(chosen) < wanted:
        gaps = torch.minimum(gaps, (settings - settings[chosen[-1]]).square().sum(-1))
        gaps[chosen[-1]] = -1
        chosen.append(int(gaps.argmax()))
    return torch.tensor(chosen, device=settings.device)
