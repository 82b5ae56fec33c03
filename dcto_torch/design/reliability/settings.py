"""Chooses the points of a series or a field at which parts are judged: those where severe parts peak."""

from dataclasses import replace

import pandas as pd
import torch

from dcto_torch.design.controls import ControlRange
from dcto_torch.design.parts import GROUP_BIAS
from dcto_torch.design.reliability.service import PartsInService, Service
from dcto_torch.design.reliability.specification import ReliabilitySpecification
from dcto_torch.gp.randomness import normal
from dcto_torch.models.conditional import Conditional

# Parts to try, how many times wider than in service they lie, and the most severe share of them that counts.
_PARTS, _WIDER, _SEVERE = 128, 2.0, 0.25
# Points are added until a peak is missed by less than this many sds of the peaks, or there are so many.
_MISSED, _MOST = 2e-3, 64


def service_of(asked: ReliabilitySpecification, few: Conditional, generator: torch.Generator) -> Service:
    """Returns the service of a problem, with points along its axes that suit a `few` draws."""
    spec, device = few.compiled.spec, few.compiled.device
    axes = [
        name
        for name, law in zip(spec.sites, asked.laws(spec), strict=True)
        if law is None and name in spec.spanned
    ]
    if not axes:
        return Service.of(spec, asked, pd.DataFrame(), device)
    controls = ControlRange(spec, device)
    every = pd.DataFrame(controls.physical(controls.seeds(0)).cpu().numpy(), columns=list(spec.controls))
    every, chosen = every[axes].drop_duplicates(), []
    for limit in asked.limits:
        service = Service.of(spec, replace(asked, limits=[limit]), every, device)
        # A group's own bias is smooth, and its correlation over a dense set of settings would be costly.
        parts = replace(PartsInService.drawn(service, few, generator), held=(GROUP_BIAS,))
        normals = _WIDER * normal((_PARTS, parts.shared_dimensions), generator)
        excesses = torch.cat([each for each, *_ in parts.by_setting(normals)]).flatten(0, 1)
        chosen.append(
            pd.DataFrame(service.at[_covering(excesses)].cpu().numpy(), columns=list(spec.controls))
        )
    return Service.of(spec, asked, pd.concat(chosen)[axes].drop_duplicates(), device)


def _covering(excesses: torch.Tensor) -> list[int]:
    """Picks greedily the few columns of `cases x settings` that hold the peaks of the most severe cases."""
    peaks = excesses.amax(1)
    if not len(excesses := excesses[peaks.isfinite()]):
        return [0]
    peaks, order = excesses.amax(1).sort(descending=True)
    count = max(int(_SEVERE * len(peaks)), 1)
    short = peaks[:count, None] - excesses[order[:count]]
    chosen = [int(short.sum(0).argmin())]
    while len(chosen) < _MOST and (
        left := short[:, chosen].amin(1, keepdim=True)
    ).mean() > _MISSED * peaks.std(correction=0):
        chosen.append(int(short.minimum(left).sum(0).argmin()))
    return chosen
