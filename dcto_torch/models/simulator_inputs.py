"""The values of θ_c at which a model evaluates its simulator, and so where an emulator must be accurate.

They are the constants themselves, unless one varies with the sites or from group to group.
"""

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import Values, count_of
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.problem.variables import sobol

# One in this many is a new group's. Those matter to predictions, and the measured groups to everything.
_NEW_GROUP_EVERY = 4


def learns_constants(compiled: CompiledModel) -> bool:
    """True if measurements can move the values at which the simulator is evaluated."""
    are_free = compiled.parameters.places("calibration") or compiled.fields or compiled.spec.per_group
    return bool(compiled.measured and are_free)


def constants_at(compiled: CompiledModel, values: Values, sites: Tensor, new_groups: bool = True) -> Tensor:
    """Returns unit-scaled θ_c, `draws x parameters`: each draw's at its own one of the unit-scaled `sites`.

    The draws take the measured groups in turn, and some take `new_groups` instead.
    """
    count, population = count_of(values), compiled.population
    constants = compiled.response(values).calibration_at(Points.of(sites.unsqueeze(-2))).squeeze(-2)
    if population is None or not population.columns:
        return constants
    draws, groups = torch.arange(count, device=sites.device), len(compiled.spec.groups)
    normals = ndtri(sobol(count, len(population.columns), sites.device))
    offsets = population.new_offsets(values, normals.unsqueeze(-2)).squeeze(-2)
    if groups:
        is_new = (draws % _NEW_GROUP_EVERY == 0) & new_groups
        measured = population.offsets(values)[-1][draws, (~is_new).cumsum(0) % groups]
        offsets = offsets.where(is_new.unsqueeze(-1), measured)
    own = population.own(values, offsets.unsqueeze(-2)).squeeze(-2)
    return constants.index_copy(-1, draws.new_tensor(population.columns), own)


def constants_at_measurements(compiled: CompiledModel, values: Values) -> Tensor:
    """Returns the same, with the measured settings and the measured groups taken in turn."""
    sites = compiled.reality.simulator.inducing.dense()
    turns = torch.arange(count_of(values), device=sites.device) % len(sites)
    return constants_at(compiled, values, sites[turns], new_groups=False)
