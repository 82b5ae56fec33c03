"""Where runs should go for a probability of failure: to the limits' contour, among the parts that matter."""

import torch

from dcto_torch.acquisition.contour import log_contour_improvement
from dcto_torch.active.focus.pilot import Pilot
from dcto_torch.active.focus.purpose import Wanted
from dcto_torch.design.reliability.estimate import index_moves, index_of
from dcto_torch.design.reliability.failures import ROUGH, FailingParts, are_broken
from dcto_torch.design.reliability.specification import ReliabilitySpecification
from dcto_torch.inference.settings import Settings
from dcto_torch.models.fit import Fit

# As many as a wave has candidates.
_POINTS = 768
# In sds, the half-width of the band about the contour (Bichon and co-authors 2008).
_BAND = 2.0
# The share of the parts that it holds at the least.
_NEAREST = 0.02
# The emulator is sharp once it moves the probability by less than this share of itself, or makes less than
# that share of its variance.
_TIGHT, _SLIGHT = 0.02, 0.05


def on_the_contour(asked: ReliabilitySpecification, settings: Settings, pilot: Pilot) -> Wanted:
    """Draws runs from the weighted sample of parts, by their expected improvement for the contour."""
    spec = pilot.compiled.spec
    generator = settings.generator(f"contour after {spec.run_count}")
    failures = FailingParts.of(
        Fit.at_coordinates(pilot.compiled, settings, pilot.draws[None]), asked, generator, ROUGH
    )
    parts, sample = next(failures.batches(generator)), failures.sample
    drawn, expected = (each.excesses(sample.normals) for each in (parts, parts.with_exact_emulator()))
    means = expected.amax(-1).nan_to_num(1e6, 1e6, -1e6)
    variances = (
        (drawn.amax(-1) - means).nan_to_num(0.0, 0.0, 0.0).square().mean(1, keepdim=True).clamp(min=1e-24)
    )
    # Each part takes the constants of one function.
    rows = torch.arange(len(means), device=means.device).repeat(-(-_POINTS // len(means)))
    columns = torch.arange(len(rows), device=means.device) % parts.functions
    # An emulator that is sure of the contour must still be tried there, so the band always holds some parts.
    means = means[rows, columns]
    variances = variances[rows, 0].maximum(means.square().quantile(_NEAREST) / _BAND**2)
    gains = log_contour_improvement(means, variances, means.new_zeros(()), _BAND)
    # The choice among the points weighs their variance itself.
    scores = gains - variances.log() + sample.weights[rows].log()
    picked = torch.multinomial(scores.softmax(0), _POINTS, True, generator=generator)
    inputs = parts.inputs_at_worst(sample.normals[rows[picked]])[
        torch.arange(_POINTS, device=means.device), columns[picked]
    ]

    indices = index_of(sample.chance(are_broken(drawn).any(-1)))
    moved = index_moves(sample, drawn, expected).square().mean()
    # The log of a small probability falls by about the index, for each unit of the index.
    is_sharp = moved.sqrt() * indices.median().abs().clamp(min=1) < _TIGHT or moved < _SLIGHT * indices.var(
        correction=0
    )
    return Wanted(inputs[:, list(map(spec.inputs.index, spec.run_inputs))], bool(is_sharp))
