"""A first look at a simulator that is called directly: how to call it, and what it gives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.problem.curve import Curve, Pointwise, probed, steady_time
from dcto_torch.problem.function import CURVE, ArrayFunction
from dcto_torch.problem.reading import Reading
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.variables import Variable
from dcto_torch.problem.warps import LINEAR, TRANSFORMS, WARPS
from dcto_torch.simulation.external import External

# A dozen settings find one at which a fragile solver works, at little cost. The times span the range.
_TRIED_SETTINGS, _TIMES_UNMEASURED = 12, 101


def probe(
    simulator: Any,
    variables: Mapping[str, Variable],
    outputs: tuple[str, ...],
    scaling: Scaling,
    sample: Tensor,
    reading: Reading,
    measurements: pd.DataFrame | None,
    grouped: bool,
) -> ArrayFunction:
    """Tries the simulator at a `sample` of the priors, in physical units."""
    names, series, categories = tuple(variables), reading.series, reading.categories
    if isinstance(simulator, External):
        raise InputError(
            f"simulator is a {type(simulator).__name__}, which is too slow to be called at every step. Make "
            "a table of its runs with simulate(), and pass that as runs=."
        )
    if not isinstance(simulator, Curve):
        scaled = scaling.scale(sample)
        return ArrayFunction.probe(
            simulator, names, outputs, scaling, scaled, "The simulator", categories, series is not None
        )
    assert series is not None
    time = variables[series]
    known = (
        np.linspace(time.low, time.high, _TIMES_UNMEASURED) if measurements is None else measurements[series]
    )
    settings = reading.named(dict(zip(names, sample[:_TRIED_SETTINGS].T.numpy(), strict=True)))
    del settings[series]
    pointwise = Pointwise(
        simulator, series, outputs, np.union1d(known, [time.low, time.high]), steady_time(time)
    )
    if (records := reading.records) is None:
        pointwise = probed(pointwise, settings)
        pointwise = replace(
            pointwise, own_times=grouped and not pointwise.keeps_times and not simulator.vectorized
        )
    else:
        del settings[RECORD]
        probed(pointwise.along(records.known[0]), settings)
        pointwise = replace(pointwise, records=records)
    return ArrayFunction(pointwise, names, outputs, scaling, CURVE, categories)


def survey(
    simulator: ArrayFunction, sample: Tensor, warps: Sequence[str], reading: Reading
) -> tuple[np.ndarray, list[Finding]]:
    """Returns the usable outputs at a scaled `sample` of the priors, and a finding if some are not."""
    with torch.no_grad():
        values = simulator(sample)
    warped = torch.stack([WARPS[warp].forward(each) for warp, each in zip(warps, values.T, strict=True)], -1)
    failed, fault = ~warped.isfinite().all(-1), "NaN or infinity"
    if (outside := (values.isfinite() & ~warped.isfinite()).any(0)).any():
        name, warp = next(
            (n, w) for n, w, bad in zip(simulator.outputs, warps, outside, strict=True) if bad and w != LINEAR
        )
        needs = f'transform="{warp}" needs' if warp in TRANSFORMS else "counts need"
        fault = f"a {name} that is not {WARPS[warp].domain}, as {needs},"
    if failed.all():
        raise InputError(f"The simulator gives {fault} all over its inputs' ranges. Check them.")
    if not failed.any():
        return values.numpy(), []
    where = reading.named(
        dict(zip(simulator.inputs, simulator.scaling.unscale(sample[failed][0]).tolist(), strict=True))
    )
    example = ", ".join(
        f"{name}={value if isinstance(value, str) else format(value, '.4g')}" for name, value in where.items()
    )
    message = (
        f"The simulator gives {fault} at {int(failed.sum())} of {len(sample)} trial points, "
        f"such as {example}. Such settings are treated as impossible. If they are not, mend the "
        "simulator; if they are, narrow the ranges."
    )
    return values[~failed].numpy(), [Finding("simulator-failed", message)]
