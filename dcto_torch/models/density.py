"""The posterior as a sampler takes it, with whatever its blocks allow as shortcuts.

It is the first factor of the cut, p(θ_c, φ_δ | y_s, y_r). No goal appears here.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dcto_torch.gp.sizing import repaying_size
from dcto_torch.inference.density import GRADIENT_COST, Density, Funnel
from dcto_torch.inference.partition import Partition
from dcto_torch.models.compiled import Posterior
from dcto_torch.models.least_squares import LeastSquaresSearch
from dcto_torch.models.multilevel.hierarchy import GroupedPosterior
from dcto_torch.models.scanning import may_hide_a_mode, wells

# With no GP a call has few operations, and a piece of this many points repays it.
_LEAST_PIECE = 8
# With more, a poor fit that a bias explains away is a deep trap, and least squares costs little beside a fit.
_MANY_ROWS = 250
# The work that one call of a plain `Curve` counts for: about a third of a millisecond. Most take far longer.
_SOLVE = 20_000


def calibration_density(model: Posterior) -> Density:
    """Returns the log posterior in the sampler's coordinates."""
    blocks, size = model.measured, model.parameters.dimensions
    if grouped := [(own, view) for own, view in model.experiments if own.grouping is not None]:
        own, view = max(grouped, key=lambda each: each[0].parameters.dimensions)
        hierarchy = GroupedPosterior(model, own, view, calibration_density).hierarchy
        return Density(model.log_density, size, work=model.work, hierarchy=hierarchy)
    has_process = any(block.integrates for block in blocks)
    rows = sum(block.observations.values.numel() for block in blocks)
    search = LeastSquaresSearch(model) if LeastSquaresSearch.suits(model) else None
    solving = _SOLVE * sum(block.solves for block in blocks)
    return Density(
        model.log_density,
        size,
        work=model.work,
        solving=solving,
        least_piece=repaying_size(model.work + rows, model.device) if has_process else _LEAST_PIECE,
        gradient_cost=GRADIENT_COST + max((block.differences for block in blocks), default=0),
        simplify=partial(_simplified, model) if any(block.can_simplify for block in blocks) else None,
        least_squares=None if has_process else search,
        guide=search
        if has_process and max(len(each.observations.site_of_row) for each in blocks) > _MANY_ROWS
        else None,
        scan=partial(wells, model) if search and may_hide_a_mode(model) else None,
        partition=_partition(model, 1 if solving else 2) if has_process else None,
        funnel=_funnel(model),
    )


def _funnel(model: Posterior) -> Funnel | None:
    """Finds the one parent of a hierarchical prior, as of the bias's sizes, which widen the constants."""
    space = model.parameters
    parents = {each.parent for each in space.sampled} - {None}
    if len(parents) != 1 or not model.measured or not (constants := space.places("calibration")):
        return None
    return Funnel([each.label for each in space.sampled].index(parents.pop()), constants)


def _simplified(model: Posterior, positions: Tensor) -> Density:
    values = model.parameters.unpack(positions)[0]
    return calibration_density(
        replace(model, blocks=tuple(block.simplified(values) for block in model.blocks))
    )


def _partition(model: Posterior, fewest: int) -> Partition | None:
    """Splits the parameters by the members of the blocks, which are independent given the constants.

    With fewer than the `fewest` members, a split saves nothing.
    """
    space = model.parameters
    members = [block.view.key(name) for block in model.blocks for name in block.members]
    owners = [members.index(each.block) if each.block in members else -1 for each in space.sampled]
    shared = [name for name, group in space.groups.items() if all(each.block is None for each in group)]
    # Hyperparameters that all the members share are too many to move without gradients.
    are_constants = set(model.constant_groups) >= set(filter(space.places, shared))
    if len(members) < fewest or max(owners, default=-1) < 0 or not are_constants:
        return None
    owned = torch.tensor(
        [[its == k for k in range(len(members))] for its in owners], dtype=torch.float64, device=model.device
    )
    partition = Partition.of(owners, len(members), partial(_by_member, model, shared, owned), owned)
    return replace(partition, shared_work=sum(block.simulator_footprint for block in model.measured))


def _by_member(model: Posterior, shared: list[str], owned: Tensor, coordinates: Tensor) -> Tensor:
    """Returns the log density split between the members.

    The first axis holds tries that share their constants.
    """
    values, rest = model.parameters.unpack(coordinates)
    values |= {name: values[name][0] for name in shared}
    own = model.parameters.log_priors(coordinates).nan_to_num() @ owned
    rest, each = (rest - own.sum(-1))[0], []
    for block in model.blocks:
        terms = block.log_likelihoods(values)
        if block.members:
            each.append(terms.expand(*own.shape[:-1], -1))
        else:
            rest = rest + terms.sum(-1)
    return torch.cat(each, -1) + own + rest.unsqueeze(-1) / owned.shape[1]
