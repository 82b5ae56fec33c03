"""Estimates Sobol indices of the simulator, over the priors of its inputs (Saltelli et al. 2010)."""

import numpy as np
import pandas as pd
import torch
from scipy.stats import sobol_indices, t

from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import sites_at_once
from dcto_torch.models.fit import Fit
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.variables import quantiles, sobol

# Independent estimates, whose spread gives a Student t interval. With nine degrees of freedom that is little
# wider than a normal one.
_REPEATS = 10
# Points at which a function is drawn exactly, if its kernel has no Fourier features. The cost is cubic in
# them.
_SUPPORT = 256
# The work for one repeat, in kernel entries, past which it takes fewer points.
_BUDGET = 6e7
# What a drawn function's waves cost at a point, in the same units.
_FEATURES = 1_000


def sensitivity(fit: Fit, level: float) -> pd.DataFrame:
    """Returns first-order and total Sobol indices, with intervals of that `level`.

    Each repeat takes a fresh Sobol sample and a fresh function from the emulator, so its spread holds both
    errors.
    """
    spec, compiled = fit.spec, fit.compiled
    inputs, generator = len(spec.inputs), fit.settings.generator("sensitivity")
    footprint = compiled.footprint(1) * inputs + _FEATURES * len(spec.outputs) * (spec.runs is not None)
    afforded = np.log2(_BUDGET / footprint / (inputs + 2))
    # Below 256 the intervals grow wide, so only a far greater cost goes there.
    count = 2 ** int(np.clip(afforded, np.clip(afforded + 5, 5, 8), 11))
    size = sites_at_once(compiled.simulator_model.footprint(1) + len(spec.outputs) * inputs, compiled.device)
    indices = np.empty((2, _REPEATS, len(spec.outputs), inputs))
    for repeat in range(_REPEATS):
        a, b = sobol(count, 2 * inputs, compiled.device, seed=repeat).split(inputs, dim=-1)
        swapped = torch.where(torch.eye(inputs, dtype=torch.bool, device=compiled.device).unsqueeze(1), b, a)
        physical = quantiles(spec.select(spec.inputs), torch.cat([a, b, swapped.flatten(0, 1)]))
        scaled = spec.input_scaling.scale(physical)
        # Filled in place: small results kept between large temporaries would fragment the heap.
        values = scaled.new_empty(len(spec.outputs), len(scaled))
        with torch.no_grad():
            path = compiled.simulator.draw(1, generator, Points.of(scaled[:_SUPPORT]))
            for piece, place in zip(scaled.split(size), values.split(size, -1), strict=True):
                place.copy_(path(Points.of(piece)).reshape(-1, len(piece)))
        # A point where the simulator fails counts as its average.
        values = values.where(values.isfinite(), torch.nan)
        values = (values - values.nanmean(-1, keepdim=True)).nan_to_num(0.0)
        blocks = values.unflatten(-1, (inputs + 2, count)).transpose(0, 1).cpu().numpy()
        indices[:, repeat] = _indices(blocks)
    mean, sd = indices.mean(1), indices.std(1, ddof=1)
    reach = t.ppf((1 + level) / 2, _REPEATS - 1) * sd
    columns = {
        f"{order}{suffix}": (mean[i] + sign * reach[i]).clip(0, 1).ravel()
        for i, order in enumerate(("first", "total"))
        for suffix, sign in (("", 0), ("_lower", -1), ("_upper", 1))
    }
    names = pd.MultiIndex.from_product([spec.outputs, spec.inputs], names=["output", "input"])
    return pd.DataFrame(columns, names).rename(index={RECORD: "signals"}, level="input")


def _indices(blocks: np.ndarray) -> np.ndarray:
    """Returns first-order and total indices, `2 x outputs x inputs`.

    `blocks` holds the outputs at A, at B and at each mixture of them.
    """
    inputs, outputs, count = len(blocks) - 2, *blocks.shape[1:]
    # SciPy fails on a single input and output, so every output goes in twice.
    doubled = np.concatenate([blocks, blocks], axis=1)
    with np.errstate(all="ignore"):
        result = sobol_indices(func={"f_A": doubled[0], "f_B": doubled[1], "f_AB": doubled[2:]}, n=count)
    return np.reshape([result.first_order, result.total_order], (2, 2 * outputs, inputs))[:, :outputs]
