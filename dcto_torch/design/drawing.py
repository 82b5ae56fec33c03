"""Draws from a fit the sample paths that a design is judged on."""

from dataclasses import replace

from dcto_torch.design.margins import Mixtures
from dcto_torch.design.paths import PosteriorPaths
from dcto_torch.design.space import DesignSpace
from dcto_torch.inference.settings import Settings
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit

# A limit's margin rests on up to this many draws, five times the search's, whose error then dominates. Their
# factors may take this many numbers, 80 MB.
_MARGIN_DRAWS, _MARGIN_NUMBERS = 1_000, 10_000_000


def conditional_of(fit: Fit, settings: Settings, count: int = PREDICTION_DRAWS) -> Conditional:
    if settings.method == "two-step":
        return Conditional(fit.compiled, fit.central())
    return Conditional(fit.compiled, fit.evenly(1 if fit.count == 1 else count))


def paths_of(
    fit: Fit, space: DesignSpace, settings: Settings, count: int = PREDICTION_DRAWS
) -> PosteriorPaths:
    conditional = conditional_of(fit, settings, count)
    if settings.method == "two-step":
        return PosteriorPaths.expected(conditional, space)
    paths = PosteriorPaths.drawn(conditional, space, count, settings.generator("futures"))
    return replace(paths, mixtures=_mixtures(fit, space)) if count == PREDICTION_DRAWS else paths


def _mixtures(fit: Fit, space: DesignSpace) -> Mixtures:
    """Returns the Gaussian mixtures that set the limits' margins.

    One has the draws of `predict`, so that it agrees. Another has more, as memory allows, which the search
    has not seen.
    """
    observations = fit.compiled.observations
    points = len(space.at) + (0 if observations is None else len(observations.inducing))
    numbers = fit.compiled.footprint(points) + len(fit.spec.outputs) * len(space.at) ** 2
    count = min(fit.count, _MARGIN_DRAWS, _MARGIN_NUMBERS // numbers)
    more = [Conditional(fit.compiled, fit.evenly(count))] * (count > PREDICTION_DRAWS)
    return Mixtures(space, [fit.predictive, *more])
