"""Chooses runs together with their levels of fidelity, by the variance that each removes for its cost."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.models.emulator.basis_emulator import levels_of
from dcto_torch.models.emulator.protocol import SimulatorModel

# A run that removes less than this share of the targets' variance is not worth a place in the emulator.
_LEAST_GAIN = 1e-4


def by_gain_for_cost(
    model: SimulatorModel, candidates: Tensor, targets: Tensor, prices: Tensor, count: int, allowance: float
) -> tuple[Tensor, Tensor]:
    """Picks up to `count` of the `candidates` in turn, and returns their places and their levels.

    They cost no more than the `allowance`. Without one, the `count` is met however little the last ones gain.
    """
    emulator = levels_of(model)
    assert emulator is not None
    source = emulator.source
    sizes = candidates.new_ones(len(source.nugget)) if model.basis is None else model.basis.sizes.sum(0)
    levels, wanted = (
        [replace(source, level=j).locate(Points.of(candidates)) for j in range(len(prices))],
        source.locate(Points.of(targets)),
    )
    cross = torch.cat([source.covariance(each, wanted) for each in levels], -2)
    floors = source.prior.nuggets.T.repeat_interleave(len(candidates), -1).clamp(min=1e-300)
    variances = torch.cat([source.variance(each) for each in levels], -1).clamp(min=0) + floors
    total = sizes @ (source.variance(wanted).clamp(min=0) + source.nugget.unsqueeze(-1)).sum(-1)
    costs, factors, chosen = prices.repeat_interleave(len(candidates)), cross[..., :0], list[int]()
    while len(chosen) < count:
        gains = sizes @ (cross.square().sum(-1) / variances.maximum(floors)) / total
        is_open = (costs <= allowance) & (gains > (_LEAST_GAIN if math.isfinite(allowance) else -1))
        is_open[chosen] = False
        if not is_open.any():
            break
        chosen.append(index := int((gains / costs).where(is_open, -1).argmax()))
        level, place = divmod(index, len(candidates))
        here = replace(source, level=level).locate(Points.of(candidates[place, None]))
        column = (
            torch.cat([source.covariance(each, here) for each in levels], -2)
            - factors @ factors[:, index, :, None]
        )
        sd = variances[:, index].maximum(floors[:, index]).sqrt()[:, None, None]
        factors, cross = (
            torch.cat([factors, column / sd], -1),
            cross - column / sd * cross[:, index, None] / sd,
        )
        variances, allowance = variances - factors[..., -1].square(), allowance - float(costs[index])
    picked = torch.tensor(chosen, dtype=torch.long, device=candidates.device)
    return picked % len(candidates), picked // len(candidates)
