"""Chooses the next wave of runs by greedy reduction of the integrated variance (Cohn 1996).

The variance is integrated over the inputs at which the posterior evaluates the simulator: at the measured
settings, across the ranges, and at any points that a purpose wants.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from dcto_torch.active.focus.levels import by_gain_for_cost
from dcto_torch.active.focus.pilot import Mode, Pilot
from dcto_torch.active.focus.purpose import Wanted
from dcto_torch.gp.choosing import ENOUGH_CHANCE, Failures, admissible, in_turn
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import integers, normal, uniform
from dcto_torch.models.emulator.patch import Patch
from dcto_torch.models.simulator_inputs import constants_at
from dcto_torch.problem.specification import Specification

# Points at which the variance is summed, and to choose from. Each choice costs their product.
_TARGETS, _CANDIDATES = 384, 768
# How many times wider than a cloud the targets lie, and the candidates at most. The posterior may yet move.
_WIDER, _WIDEST = 1.3, 2.2
# Of a wave, for the candidate modes: enough to test them, while most runs stay with the posterior.
_EXPLORING_SHARE = 0.25
# Choosing in turn costs the cube of the count. After so many, little is left to narrow at the targets, and
# the rest are plain draws.
_MOST_IN_TURN = 100
# A replicate also shows the scatter, and costs the emulator nothing. So it wins if it gains nearly as much.
_REPLICATE_BONUS = 0.1
# The weights of the measured settings, of the ranges and of a purpose's. They rank what an error costs: in
# the answer that is sought, then in the constants, then in a prediction anywhere else.
_SITE_WEIGHTS = (3, 2, 4)


def next_wave(
    pilot: Pilot,
    count: int,
    failed: Tensor,
    wanted: Wanted | None,
    generator: torch.Generator,
    allowance: float = math.inf,
) -> Tensor:
    """Returns `count` new runs, or as many as there are. Points are physical, and lack the axes.

    With levels of fidelity each ends in its level, and they cost no more than the `allowance`.
    """
    if pilot.compiled.spec.fidelity is not None:
        return _with_levels(pilot, count, failed, wanted, generator, allowance)
    spec, emulator = pilot.compiled.spec, pilot.emulator
    scaling, patches = spec.scaling_of(spec.run_inputs), emulator.source.patches
    made = patches[0].runs.settings
    tried = torch.cat([scaling.scale(failed), made])
    failures = Failures(tried, torch.arange(len(tried), device=tried.device) >= len(failed))
    pools, chosen = _site_pools(pilot, wanted), failed[:0]
    # Where runs fail the emulator stays uncertain, and so fits anything. Runs at that edge would teach it
    # little.
    unseen = count // 2 * _lies_among_failures(pilot, failures, pools, generator)
    modes = [*pilot.modes, Mode(normal(pilot.draws.shape, generator), 0.0)]
    for mode, number in zip(modes, [*_apportioned(pilot, count - unseen), unseen], strict=True):
        if not number:
            continue
        widths = 1 + (_WIDEST - 1) * uniform((max(_CANDIDATES, 4 * number), 1), generator)
        targets, candidates = (
            _points(pilot, mode, each, pools, generator)
            for each in (widths.new_full((_TARGETS, 1), _WIDER), widths)
        )
        candidates = candidates.unique(dim=0)
        asked = torch.cat([tried, scaling.scale(chosen)])
        candidates = candidates[admissible(scaling.scale(candidates), asked, failures)]
        new = len(candidates)
        if spec.is_stochastic:
            # A replicate's inputs must be the very numbers of its run.
            assert spec.runs is not None
            repeats = candidates.new_tensor(
                spec.runs[list(spec.run_inputs)].drop_duplicates().to_numpy(float)
            )
            candidates = torch.cat([candidates, repeats])
        if len(candidates):
            patch = patches[int(emulator.owners_at(Points.of(scaling.scale(targets))).mode().values)]
            gains = _gains(patch, scaling.scale(candidates), scaling.scale(targets))
            worth = 1 + _REPLICATE_BONUS * (torch.arange(len(candidates), device=candidates.device) >= new)
            first = in_turn(min(number, _MOST_IN_TURN), lambda taken: worth * gains(taken))  # noqa: B023
            order = torch.randperm(len(candidates), generator=generator, device=generator.device).tolist()
            chosen = torch.cat([chosen, candidates[list(dict.fromkeys(first + order))[:number]]])
    return chosen


def _with_levels(
    pilot: Pilot,
    count: int,
    failed: Tensor,
    wanted: Wanted | None,
    generator: torch.Generator,
    allowance: float,
) -> Tensor:
    """One GP serves all the modes, so their targets and candidates are pooled."""
    spec, model, pools = pilot.compiled.spec, pilot.compiled.simulator_model, _site_pools(pilot, wanted)
    assert spec.fidelity is not None and spec.runs is not None
    scaling, prices = spec.scaling_of(spec.run_inputs), failed.new_tensor(spec.fidelity.prices)

    def drawn(widths: Tensor) -> Tensor:
        pairs = zip(pilot.modes, widths.split(_apportioned(pilot, len(widths))), strict=True)
        return torch.cat([_points(pilot, mode, own, pools, generator) for mode, own in pairs if len(own)])

    targets = drawn(failed.new_full((_TARGETS, 1), _WIDER))
    candidates = drawn(1 + (_WIDEST - 1) * uniform((max(_TARGETS, 2 * count), 1), generator)).unique(dim=0)
    made = failed.new_tensor(spec.runs[list(spec.run_inputs)].drop_duplicates().to_numpy(float))
    tried = scaling.scale(torch.cat([failed[:, :-1], made]))
    failures = Failures(tried, torch.arange(len(tried), device=tried.device) >= len(failed))
    # A setting that has been run at one level may be worth another, so only failures are ruled out.
    ruled_out = torch.cat([tried[: len(failed)], torch.full_like(tried[:1], -1)])
    candidates = candidates[admissible(scaling.scale(candidates), ruled_out, failures)]
    places, levels = by_gain_for_cost(
        model, scaling.scale(candidates), scaling.scale(targets), prices, count, allowance
    )
    return torch.column_stack([candidates[places], levels])


def _lies_among_failures(
    pilot: Pilot, failures: Failures, pools: list[tuple[int, Tensor]], generator: torch.Generator
) -> bool:
    """True if runs are much likelier to fail where the posterior lies than elsewhere in the priors."""
    spec, draws = pilot.compiled.spec, pilot.draws
    scaling, widths = spec.scaling_of(spec.run_inputs), draws.new_ones(_TARGETS, 1)
    here, anywhere = (
        failures.chance_of_success(scaling.scale(_points(pilot, Mode(each, 1.0), widths, pools, generator)))
        for each in (draws, normal(draws.shape, generator))
    )
    return bool(here.median() < ENOUGH_CHANCE * anywhere.quantile(0.9))


def _apportioned(pilot: Pilot, count: int) -> list[int]:
    """Shares runs between the modes. A small mode needs nearly as many as a large one."""
    parts = [mode.share**0.25 for mode in pilot.modes if mode.share]
    candidate_modes = len(pilot.candidate_modes)
    shares = [each / sum(parts) * (1 - _EXPLORING_SHARE * bool(candidate_modes)) for each in parts]
    shares += [_EXPLORING_SHARE / max(candidate_modes, 1)] * candidate_modes
    ends = [round(count * sum(shares[:j])) for j in range(len(shares) + 1)]
    return [end - start for start, end in pairwise(ends)]


def _site_pools(pilot: Pilot, wanted: Wanted | None) -> list[tuple[int, Tensor]]:
    """Returns weighted pools of runs' inputs. A constant that is NaN is left to the posterior."""
    spec, like = pilot.compiled.spec, pilot.draws
    names = [name for name in spec.sites if name not in spec.axes]
    measured = (
        None if spec.measurements is None else like.new_tensor(spec.measurements[names].to_numpy(float))
    )
    ranges = spec.sample(names).to(like) if wanted is None or wanted.is_sharp is None else None
    pools = zip(_SITE_WEIGHTS, (measured, ranges, wanted and wanted.points), strict=True)
    return [
        (weight, pad(pool, (0, len(spec.run_inputs) - pool.shape[-1]), value=math.nan))
        for weight, pool in pools
        if pool is not None
    ]


def _points(
    pilot: Pilot,
    mode: Mode,
    widths: Tensor,
    pools: list[tuple[int, Tensor]],
    generator: torch.Generator,
) -> Tensor:
    """Draws runs about a mode, by a smoothed bootstrap of its cloud that is `widths` times as wide.

    It is widened in the sampler's coordinates, where no bound or constraint can be passed.
    """
    cloud, count = mode.cloud, len(widths)
    centred = cloud - cloud.mean(0)
    jitter = normal((count, len(cloud)), generator) @ centred / len(cloud) ** 0.5
    # Never wider than the prior, or the runs would crowd its bounds.
    widths = torch.minimum(widths, (1.1 * centred.square().mean(0).rsqrt()).clamp(min=1))
    coordinates = cloud.mean(0) + widths * (
        0.9 * centred[integers(len(cloud), (count,), generator)] + 0.45 * jitter
    )
    sites = torch.cat([pool[integers(len(pool), (weight * count,), generator)] for weight, pool in pools])
    spec = pilot.compiled.spec
    sites, given = sites[integers(len(sites), (count,), generator)].tensor_split(
        [len(spec.sites) - len(spec.axes)], -1
    )
    constants = constants_at(pilot.compiled, pilot.values(coordinates), _anywhere_along(spec, sites))
    for name, value in spec.unsimulated.items():
        given[:, spec.calibration.index(name)] = value
    return torch.cat([sites, pilot.physical(constants).where(given.isnan(), given)], -1)


def _anywhere_along(spec: Specification, settings: Tensor) -> Tensor:
    """Returns unit-scaled sites for physical `settings`, spread along any axes."""
    spread = spec.sample(spec.sites).to(settings)
    sites = spread[torch.arange(len(settings), device=settings.device) % len(spread)]
    sites[:, [j for j, name in enumerate(spec.sites) if name not in spec.axes]] = settings
    return spec.scaling_of(spec.sites).scale(sites)


def _gains(patch: Patch, candidates: Tensor, targets: Tensor) -> Callable[[list[int]], Tensor]:
    """Scores each candidate by the share of the targets' variance that it removes, given those chosen."""
    gp, count = patch.gp, len(candidates)
    z = (torch.cat([candidates, targets]) - patch.centre) @ patch.whitening
    explained = gp.correlation(z, gp.points) @ gp.root.mT
    variances = gp.correlation.diagonal(z) - explained.square().sum(-1)
    cross = gp.correlation(z[:count], z[count:]) - explained[:, :count] @ explained[:, count:].mT
    floor = gp.correlation.nugget.unsqueeze(-1)
    # An output that the runs have pinned down already has little to gain.
    sizes = gp.loadings.square().sum((-2, -1)).unsqueeze(-1) * variances[:, count:].mean(-1, keepdim=True)
    weights = (sizes.clamp(min=0) + 1e-300).pow(0.25) / variances[:, count:].sum(-1, keepdim=True).clamp(
        min=floor
    )
    factors = [explained]

    def gains(chosen: list[int]) -> Tensor:
        for index in chosen[len(factors) - 1 :]:
            known = torch.cat(factors, -1)
            column = (gp.correlation(z, z[index, None]) - known @ known[:, index, :, None]).squeeze(-1)
            column = column / variances[:, index, None].clamp(min=floor).sqrt()
            factors.append(column.unsqueeze(-1))
            variances.sub_(column.square())
            cross.baddbmm_(column[:, :count, None], column[:, None, count:], alpha=-1)
        return (
            (weights * cross.square().sum(-1) / variances[:, :count].clamp(min=floor)).sum(0).nan_to_num(0.0)
        )

    return gains
