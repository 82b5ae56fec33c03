"""Reasons not to trust chains that ESS and R-hat cannot show."""

import math

import torch
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.search.laplace import ModeSearch
from dcto_torch.inference.search.modes import is_poor_fit

UNCONFIRMED = "unconfirmed"
"""The caveat that the posterior was not reached twice, independently."""
POOR_FIT = "poor fit"
"""The caveat that a better fit hides somewhere in very wide ranges."""
OUTWEIGHED = "outweighed"
"""The caveat that a far better fit is known, and loses only for its small share of very wide ranges."""

# In log likelihood, beyond the half a unit for each parameter by which a mode always tops its draws.
_FAR_BETTER, _FOR_EACH_PARAMETER = 3.0, 0.6
# Enough to know the typical log likelihood well within that margin.
_DRAWS = 64


def caveat_of(
    density: Density, search: ModeSearch, coordinates: Tensor, confirmed: bool | None = None
) -> str | None:
    """Returns the caveat on a sampler's final draws, if there is one.

    Without `confirmed`, the searches say whether a mode was missed.
    """
    if confirmed is None:
        confirmed = len(search.sizeable) == 1 or search.is_saturated()
    if density.least_squares is not None:
        draws = coordinates.flatten(0, 1)
        values = density(draws := draws[:: math.ceil(len(draws) / _DRAWS)])
        best, end = _log_likelihood(search.ends, search.values).max(0)
        lead = best - _log_likelihood(draws, values).median() - _FOR_EACH_PARAMETER * density.dimensions
        if lead > _FAR_BETTER and density.least_squares.is_wide(search.ends[end]):
            return OUTWEIGHED
        # Along a flat direction the best draw lies anywhere, so the highest point of all is judged too.
        highest = torch.cat([draws, search.ends])[torch.cat([values, search.values]).argmax()]
        if any(is_poor_fit(density, search, each) for each in (draws[values.argmax()], highest)):
            return POOR_FIT
    return None if confirmed and not search.is_full else UNCONFIRMED


def _log_likelihood(positions: Tensor, values: Tensor) -> Tensor:
    """Takes a standard normal prior out of the density.

    In these coordinates every prior is one, or close to one.
    """
    return values + positions.square().sum(-1) / 2
