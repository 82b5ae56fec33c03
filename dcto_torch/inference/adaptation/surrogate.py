"""Gives a density its cheap surrogate, where that is close enough to be of use."""

from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.state import TargetDensity

# The sd of the log ratio of a density to its surrogate, past which too many moves are rejected.
_GOOD_SURROGATE = 0.6


def with_surrogate(density: Density, positions: Tensor) -> TargetDensity:
    """Makes the surrogate from half of the typical `positions`, and tries it on the others."""
    if density.simplify is None:
        return TargetDensity(density, density)
    surrogate, others = density.simplify(positions[::2]), positions[1::2]
    errors = density(others) - surrogate(others)
    # A density that is cheap itself gains little from a surrogate, so the surrogate must be closer.
    tolerable = _GOOD_SURROGATE / 2 if density.is_cheap else _GOOD_SURROGATE
    return TargetDensity(density, surrogate if errors.std() < tolerable else density)
