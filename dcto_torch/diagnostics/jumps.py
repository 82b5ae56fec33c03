"""Finds a jump in the runs, which a smooth emulator smears out and is too sure beside.

Splits of the runs are screened against a smooth GP. The best is confirmed by fitting the emulator again, with
the side of the split as one more input: beside a true jump, that all but removes its errors.
"""

import itertools
import math

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.digits import span
from dcto_torch.findings import WARNING, Finding
from dcto_torch.gp.algebra import add_diagonal
from dcto_torch.gp.randomness import generator_for
from dcto_torch.models.emulator.runs import conditioned
from dcto_torch.models.emulator.selection import fit_emulator
from dcto_torch.models.fit import Fit
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.options import Emulator

# With fewer runs a split fits by chance. The screen is cubic in the runs and each output may cost two fits of
# an emulator, so both are capped.
_FEWEST_RUNS, _MOST_RUNS, _MOST_OUTPUTS = 10, 160, 4
# In spreads: the largest leave-one-out error that calls for a look. A jump leaves errors of about half its
# height beside it, and a look may cost two fits.
_SUSPECT = 0.08
# The share of a smooth GP's misfit that a split must explain, and how many times it must then cut the errors.
# A split made on the outputs themselves cuts even pure noise by 1.7.
_PROMISING, _CONFIRMED = 0.4, 3.5
# Slanted splits are tried every 7.5 degrees in each pair of inputs, while there are at most 28 pairs.
_ANGLES, _MOST_INPUTS_PAIRED = 24, 8


def jump_findings(fit: Fit, outputs: list[str]) -> dict[str, Finding]:
    """Returns the findings by output, for those of the `outputs` that the emulator predicts worst."""
    simulator_model, spec = fit.compiled.simulator_model.gp_emulator, fit.spec
    if simulator_model is None or spec.axes:
        return {}
    errors = dict(zip(spec.outputs, simulator_model.regression.errors, strict=True))
    sizes = {
        name: float(errors[name].nan_to_num(0.0).abs().max()) / spec.scaled_spread(name) for name in outputs
    }
    findings = {}
    for name in sorted(outputs, key=sizes.__getitem__, reverse=True)[:_MOST_OUTPUTS]:
        if sizes[name] > _SUSPECT and errors[name].isfinite().sum() >= _FEWEST_RUNS:
            rows, (inputs, values) = _some(errors[name]), simulator_model.gp.data
            is_spread = not simulator_model.form.interactions
            found = _jump(inputs[rows], values[spec.outputs.index(name), rows], errors[name][rows], is_spread)
            if found is not None:
                findings[name] = _finding(fit, name, simulator_model.runs.iloc[rows.tolist()], *found)
    return findings


def _some(errors: Tensor) -> Tensor:
    """Returns the runs that are predicted worst, and some of the others."""
    known = errors.isfinite().nonzero()[:, 0]
    worst, others = known[errors[known].abs().argsort(descending=True)].tensor_split([_MOST_RUNS // 4])
    order = torch.randperm(
        len(others), generator=generator_for(0, "runs", errors.device), device=errors.device
    )
    return torch.cat([worst, others[order[: _MOST_RUNS - len(worst)]]])


def _jump(inputs: Tensor, values: Tensor, errors: Tensor, is_spread: bool) -> tuple[Tensor, float] | None:
    """Looks for a jump, and returns which runs lie on one side of it, and its height.

    Unless the table `is_spread` over its inputs together, it can show only a jump along one of them.
    """
    dimensions = inputs.shape[-1]
    terms = torch.nn.functional.pad(2 * inputs - 1, (1, 0), value=1.0)
    smooth = torch.exp(-torch.cdist(inputs, inputs).square() * 2 / dimensions) + 4 * terms @ terms.T
    precision = torch.linalg.inv(add_diagonal(smooth, values.new_tensor(3e-3)))
    pull, tried = precision @ values, []
    level = values - terms @ torch.linalg.lstsq(terms, values.unsqueeze(-1)).solution[:, 0]
    for scores in [inputs.T, *[torch.stack([values, level]), *_slanted(inputs)] * is_spread]:
        ordered = scores.sort(-1).values[:, 1:-2, None]
        splits = (scores.unsqueeze(1) > ordered).flatten(0, 1).to(values)
        weights = (splits @ precision * splits).sum(-1).clamp(min=1e-300)
        shares = ((splits @ pull).square() / weights / (values @ pull)).where(splits.any(-1), 0.0)
        best = shares.argmax()
        tried.append((float(shares[best]), splits[best], float(splits[best] @ pull / weights[best])))
    share, side, height = max(tried, key=lambda each: each[0])
    if share < _PROMISING:
        return None
    # The refit has a linear mean. Without the side it must do as badly, or that mean is what helped.
    sided = _CONFIRMED * _refitted_error(torch.cat([inputs, side.unsqueeze(-1)], dim=-1), values)
    if sided > errors.norm() or sided > _refitted_error(inputs, values):
        return None
    return side > 0, abs(height)


def _refitted_error(inputs: Tensor, values: Tensor) -> Tensor:
    names = [str(index) for index in range(inputs.shape[-1])]
    return conditioned(fit_emulator(Emulator(mean="linear"), names, inputs, values[None])[1]).errors.norm()


def _slanted(inputs: Tensor) -> list[Tensor]:
    """Returns, for each pair of inputs, the runs' places along some directions in its plane."""
    if inputs.shape[-1] > _MOST_INPUTS_PAIRED:
        return []
    angles = math.pi * inputs.new_tensor([(step + 0.5) / _ANGLES for step in range(_ANGLES)]).unsqueeze(-1)
    return [angles.cos() * a + angles.sin() * b for a, b in itertools.combinations(inputs.T, 2)]


def _finding(fit: Fit, output: str, runs: pd.DataFrame, side: Tensor, height: float) -> Finding:
    spec, above = fit.spec, side.cpu().numpy()
    one, other = sorted((runs[above], runs[~above]), key=len)
    places = []
    for name in (name for name in spec.inputs if spec.variables[name].categories is None):
        first, second = sorted((one[name], other[name]), key=pd.Series.min)
        if first.max() < second.min():
            places.append(f"{name} goes from {span(first.max(), second.min())}")
    where = f"where {places[0]}" if places else f"between {list_rows(one.index)} and the others"
    message = (
        f"The runs show a jump in {spec.modelled_name(output)}, of about "
        f"{spec.scale_of(output).unscale_difference(height):.2g}, {where}. The emulator is smooth, so near "
        "the jump it is wrong by more than its intervals allow. If the simulator changes regime there, study "
        "one side at a time by narrowing the ranges and the runs. If those runs failed, empty their output "
        "cells."
    )
    return Finding("poor-emulator", message, WARNING)
