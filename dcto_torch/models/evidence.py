"""The marginal likelihood of the measurements."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch

from dcto_torch.inference.evidence import log_integral
from dcto_torch.inference.settings import Settings
from dcto_torch.models.density import calibration_density
from dcto_torch.models.fit import PosteriorSample

# A standard error that moves a Bayes factor by a tenth.
_UNSURE = 0.1
# The default of `calibrate`, so that its draws usually serve.
_ESS = 400


def log_evidence(fit: PosteriorSample) -> float:
    """Returns log p(y_r | y_s) in physical units. It warns if that is not known to within 0.1."""
    compiled = fit.compiled
    if not compiled.measured:
        return 0.0
    with torch.no_grad():
        value, error = _log_integral(fit)
        if given := tuple(block for block in compiled.blocks if block.is_given):
            # These blocks are part of what is known beforehand, so their integral is divided out.
            before = PosteriorSample(
                replace(compiled, blocks=given), fit.settings, fit.values, fit.coordinates, fit.chains
            )
            of_given, its_error = _log_integral(before)
            value, error = value - of_given, math.hypot(error, its_error)
    if not error <= _UNSURE:
        cause = (
            f"has a standard error of {error:.2g}"
            if math.isfinite(error)
            else "rests on draws that did not converge"
        )
        warnings.warn(f"The log evidence {cause}. Do not lean on a small difference in it.", stacklevel=5)
    return value


def _log_integral(fit: PosteriorSample) -> tuple[float, float]:
    """Returns the log integral and its error, which is infinite if the draws have not converged."""
    compiled, dimensions = fit.compiled, fit.compiled.parameters.dimensions
    if not dimensions:
        return float(compiled.log_likelihood(fit.values)) + compiled.log_normaliser, 0.0
    settings = Settings("modular", fit.settings.seed, _ESS, fit.settings.device)
    if fit.proposal is None or not _has_converged(fit):
        # A MAP fit, a loaded one, a stock kernel's or a short one: ours must sample it.
        fit = PosteriorSample.sampled(compiled, settings)
    assert fit.proposal is not None and fit.convergence is not None
    ess = float(np.nanmin(fit.convergence.ess))
    value, error = log_integral(
        calibration_density(compiled), fit.coordinates, ess, fit.proposal, settings.generator("evidence")
    )
    return value + compiled.log_normaliser, error if _has_converged(fit) else math.inf


def _has_converged(fit: PosteriorSample) -> bool:
    return fit.caveat is None and fit.convergence is not None and fit.convergence.shortfall(_ESS) <= 1
