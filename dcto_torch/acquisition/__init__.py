"""BoTorch acquisition functions."""

import warnings

# BoTorch's dependencies add warning filters as they load. Those are the user's to set.
with warnings.catch_warnings():
    from dcto_torch.acquisition.contour import ContourExpectedImprovement, LogContourExpectedImprovement
    from dcto_torch.acquisition.implausibility import Implausibility
    from dcto_torch.acquisition.target import TargetLikelihood

__all__ = [
    "ContourExpectedImprovement",
    "Implausibility",
    "LogContourExpectedImprovement",
    "TargetLikelihood",
]
