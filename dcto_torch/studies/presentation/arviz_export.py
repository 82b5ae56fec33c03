"""What each kind of result gives to ArviZ."""

from typing import Any

import numpy as np

from dcto_torch import __version__
from dcto_torch.errors import InputError
from dcto_torch.reporting.arviz_data import arviz_data
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.inversion.result import Inversion

_LIBRARY = {"inference_library": "dcto_torch", "inference_library_version": __version__}


def to_arviz(result: Any) -> Any:
    if isinstance(result, Inversion):
        if result.plausible.empty:
            raise InputError("Every input is ruled out, so there is no plausible sample to give to ArviZ.")
        sample = {name: column.to_numpy()[np.newaxis] for name, column in result.plausible.items()}
        note = "These are the inputs that are not ruled out, and not draws from a posterior."
        return arviz_data(sample, None, _LIBRARY | {"note": note})
    calibration: Calibration = getattr(result, "calibration", result)
    parts = [result._sampled, result._given] if isinstance(result, Design) else [calibration._fit.draws]
    posterior = {name: values for part in parts for name, values in zip(part.names, part.values, strict=True)}
    if not posterior:
        raise InputError("This problem has no uncertain parameter, so there are no draws to give to ArviZ.")
    rows, outputs = calibration.problem.measurements, list(calibration.problem.outputs)
    observed = None if rows is None else rows[outputs].sort_index()
    return arviz_data(posterior, observed, _LIBRARY | {"seed": str(result.seed)})
