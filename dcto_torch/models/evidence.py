"""The marginal likelihood of the measurements."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch

from dcto_torch.errors import InputError
from dcto_torch.inference.evidence import log_integral
from dcto_torch.inference.settings import Settings
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.fit import Fit, sampled
from dcto_torch.models.posterior import calibration_density, log_likelihood, log_unit_jacobian

_UNSURE = 0.1
_ESS = 400


def log_evidence(fit: Fit) -> float:
    """log p(y_r | y_s) in physical units. It warns if that is not known to within 0.1."""
    compiled = fit.compiled
    if compiled.observations is None:
        return 0.0
    if compiled.grouping is not None:
        raise InputError("log_evidence cannot go with group. Compare such fits by cross_validate(by=).")
    with torch.no_grad():
        value, error = _log_integral(fit)
        if compiled.full:
            # The density holds the runs' own likelihood too, whose integral must be divided out.
            alone = compile_problem(
                replace(compiled.spec, measurements=None, biased=False),
                compiled.simulator_model,
                compiled.device,
                True,
            )
            of_runs, its_error = _log_integral(replace(fit, compiled=alone, proposal=None))
            value, error = value - of_runs, math.hypot(error, its_error)
    if not error <= _UNSURE:
        cause = (
            f"has a standard error of {error:.2g}"
            if math.isfinite(error)
            else "rests on draws that did not converge"
        )
        warnings.warn(f"The log evidence {cause}. Do not lean on a small difference in it.", stacklevel=5)
    return value + log_unit_jacobian(compiled)


def _log_integral(fit: Fit) -> tuple[float, float]:
    """The error is infinite if the draws have not converged."""
    compiled, dimensions = fit.compiled, fit.compiled.parameters.dimensions
    if not dimensions:
        return float(log_likelihood(compiled, fit.values)), 0.0
    settings = Settings("modular", fit.settings.seed, _ESS, fit.settings.device)
    if fit.proposal is None or not _has_converged(fit):
        # A MAP fit, a loaded one, a stock kernel's or a short one: ours must sample it.
        fit = sampled(compiled, settings)
    assert fit.proposal is not None and fit.convergence is not None
    ess = float(np.nanmin(fit.convergence.ess))
    value, error = log_integral(
        calibration_density(compiled), fit.coordinates, ess, fit.proposal, settings.generator("evidence")
    )
    # The density leaves out the constant of its standard normal priors.
    return value - dimensions / 2 * math.log(2 * math.pi), error if _has_converged(fit) else math.inf


def _has_converged(fit: Fit) -> bool:
    return fit.doubt is None and fit.convergence is not None and fit.convergence.shortfall(_ESS) <= 1
