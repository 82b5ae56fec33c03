"""Checks that an orthogonal discrepancy can hold, which it cannot if the outputs disagree about θ_c."""

import torch
from scipy.stats import beta

from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import Finding
from dcto_torch.gp.points import Points
from dcto_torch.models.conditional import Conditional
from dcto_torch.words import in_words

# The share of an output's squared residuals that a change in one parameter would remove. With many rows a far
# smaller share is significant, but does little harm.
_EXPLAINED = 0.5
# The false alarm rate of the test: the chance that independent errors follow a slope so closely.
_BY_CHANCE = 1e-3


def outputs_disagree(subject: CalibrationSubject) -> list[Finding]:
    """Finds the outputs whose residuals follow their own slope in a constant.

    An orthogonal δ may not follow that slope, so such residuals are wrongly taken for noise.
    """
    fit = subject.fit
    spec, compiled, observations = fit.spec, fit.compiled, fit.compiled.observations
    if observations is None or spec.groups_differ or not (spec.orthogonal and spec.calibration):
        return []
    if observations.observed.any(-1).sum() < 2:
        return []
    values, sites, rows = fit.central(), Points.of(observations.sites), observations.site_of_row
    with torch.no_grad():
        conditional = Conditional(compiled, values)
        residuals = observations.values - conditional.expectation()(sites)[0][..., rows]
        slopes = compiled.response(values).slopes(sites)[0]
    weights = observations.errors.diagonal.sqrt().unsqueeze(-2)
    slopes = slopes.expand(-1, -1, sites.count)[..., rows] * weights
    shares = torch.cosine_similarity(slopes, residuals.unsqueeze(-2) * weights, dim=-1, eps=1e-30).square()
    # For n independent errors, such a share has the distribution Beta(1/2, (n - 1)/2).
    pairs = zip(spec.outputs, shares.amax(-1).tolist(), observations.observed.sum(-1).tolist(), strict=True)
    torn = [
        output
        for output, share, count in pairs
        if output in spec.orthogonal
        and share > _EXPLAINED
        and count > 1
        and beta.sf(share, 0.5, (count - 1) / 2) < _BY_CHANCE
    ]
    if not torn:
        return []
    message = (
        f"The measurements of {in_words(torn)} ask for other values of the calibration parameters than the "
        "fit gives. An orthogonal discrepancy needs one set of values to be the best fit to every output, "
        "so here it takes bias for noise, and the intervals are not to be trusted. Turn orthogonal off, or "
        "calibrate one output at a time."
    )
    return [Finding("large-discrepancy", message)]
