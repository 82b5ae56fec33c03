"""How far a grouped model's constants and shared GPs can move about each draw, if it is taken as linear."""

from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.randomness import generator_for, normal
from dcto_torch.inference.groups.hierarchy import times
from dcto_torch.inference.groups.transport import LaplaceApproximation
from dcto_torch.inference.parameters import Values, count_of
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.groups.likelihood import SHARED
from dcto_torch.models.multilevel.latents import LatentLayout

# For each draw. Models that are compared get the same normals, so most of the error cancels in their ratio.
_SAMPLES = 32
# Of a difference, on the scale on which groups are normal.
_STEP = 1e-5


class Deviations(NamedTuple):
    """Samples of the linearised posterior less its mean, each `samples x draws x ...`.

    `constants` holds the unit-scaled constants and then the weights of any `Varying` ones. `shared` is the
    shared GPs, `outputs x inducing`, and `own` the `PerGroup` parameters, `groups x k`.
    """

    constants: Tensor
    shared: Tensor
    own: Tensor


def deviations(compiled: CompiledModel, values: Values, prior: Tensor) -> Deviations:
    """Samples Laplace's approximation, with the spreads, the noise and the biases' sizes held.

    `prior` is a sample of the unit-scaled constants, whose covariance stands for their prior.
    """
    layout, count = LatentLayout(compiled), count_of(values)
    population, model = layout.grouping.population, layout.given(values, prior.new_zeros(count))
    latents = [
        torch.cat([values[key].unflatten(-1, (each.units, -1)) for key in each.keys if _has(values, key)], -1)
        for each in layout.strata
    ]
    sds = {"calibration": prior.std(0)} | {
        f"field/{name}": torch.ones_like(values[f"field/{name}"][0]) for name in compiled.fields
    }
    centres = population.centres({"calibration": prior})
    centres = centres.std(0) if population.columns else centres[0]
    root = torch.cat([centres, *(sds[key] for key in layout.constant_keys)]).diag()[None, None]
    ancestors = [
        (each.owners.new_zeros(each.units), *outer)
        for each, outer in zip(layout.strata, layout.ancestors, strict=True)
    ]
    laplace = LaplaceApproximation.of(
        [(), *ancestors], [root, *model.roots], model.normal_equations_with_constants(latents)
    )

    generator = generator_for(0, "deviations", compiled.device)
    normals = [normal((_SAMPLES, *each.shape[:-1]), generator) for each in laplace.factors]
    pairs = zip(laplace.roots, laplace.latents(normals), laplace.latents([0.0] * len(normals)), strict=True)
    first, *by_level = (times(root, sample - mean) for root, sample, mean in pairs)

    medians, *rest = first.split([len(centres), *(len(sds[key]) for key in layout.constant_keys)], -1)
    named = {key: prior.new_zeros(_SAMPLES, count, 1, len(sd)) for key, sd in sds.items()}
    named |= dict(zip(layout.constant_keys, rest, strict=True))
    if population.columns:
        scaled = (population.own(values, _STEP * medians) - population.own(values, 0 * medians)) / _STEP
        named["calibration"] = named["calibration"].index_copy(-1, population.among_constants, scaled)
    moves = list(zip(layout.strata, by_level, strict=True))
    offsets = (move[..., : each.k].index_select(-2, each.owners) for each, move in moves if each.k)
    (shared,) = (move for each, move in moves if SHARED in each.keys)
    return Deviations(
        torch.cat(list(named.values()), -1).squeeze(-2),
        shared.squeeze(-2).unflatten(-1, (len(compiled.spec.outputs), -1)),
        sum(offsets, medians),
    )


def _has(values: Values, key: str) -> bool:
    return key in values and values[key].numel() > 0
