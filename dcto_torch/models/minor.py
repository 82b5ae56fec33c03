"""The hyperparameters that need less convergence than the answer, and the predictions that stand for them."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import generator_for, normal
from dcto_torch.gp.sizing import repaying_size
from dcto_torch.inference.chains import Minor
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.models.compiled import CompiledModel, Posterior
from dcto_torch.models.conditional import Conditional

# Each output is watched at this many sites, spread over the ranges. Predictions mix much alike everywhere.
_SITES = 3


def minor_parameters(model: Posterior) -> Minor | None:
    """Marks all that is reported but the constants and the values of groups and of their population."""
    minor = {view.key(label) for own, view in model.experiments for label in _hyperparameters(own)}
    origin = torch.zeros(1, model.parameters.dimensions, dtype=torch.float64, device=model.device)
    marks = np.array([label in minor for label in model.report(model.values_at(origin))])
    return Minor(marks, partial(_predictions, model)) if marks.any() else None


def _hyperparameters(model: CompiledModel) -> list[str]:
    return [
        each.label
        for name, group in model.parameters.groups.items()
        for each in group
        if name not in model.constant_groups and each.label and not each.label.startswith("spread[")
    ]


@torch.no_grad()
def _predictions(model: Posterior, coordinates: Tensor) -> Tensor:
    """Draws reality once for each of the `chains x draws`, at a few sites."""
    values, generator = model.values_at(coordinates.flatten(0, 1)), generator_for(0, "watched", model.device)
    drawn = torch.cat([_reality(own, view(values), generator) for own, view in model.experiments], -1)
    return drawn.T.unflatten(1, coordinates.shape[:2])


def _reality(model: CompiledModel, values: Values, generator: torch.Generator) -> Tensor:
    sites, drawn = _watched(model), []
    size = repaying_size(model.work + model.footprint(_SITES), model.device)
    for start in range(0, count_of(values), size):
        clock.check()
        mean, variance = Conditional(model, select(values, slice(start, start + size))).marginal(sites)
        drawn.append((mean + variance.sqrt() * normal(mean.shape, generator)).flatten(1))
    return torch.cat(drawn).nan_to_num(0.0, 0.0, 0.0)


def _watched(model: CompiledModel) -> Points:
    """Returns sites that span the ranges, or measured ones where any other would cost further solves."""
    if (block := model.measurements) is None or not block.solves:
        return Points.of(model.reality.support.dense()[-_SITES:])
    measured = block.observations.inducing
    return Points.of(measured[torch.linspace(0, len(measured) - 1, _SITES, device=model.device).long()])
