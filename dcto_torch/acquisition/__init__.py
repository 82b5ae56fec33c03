"""Provides BoTorch acquisition functions."""

from dcto_torch.imports import importing

with importing():
    from dcto_torch.acquisition.contour import ContourExpectedImprovement, LogContourExpectedImprovement
    from dcto_torch.acquisition.implausibility import Implausibility
    from dcto_torch.acquisition.knowledge import KnowledgeGradient
    from dcto_torch.acquisition.target import TargetLikelihood

__all__ = [
    "ContourExpectedImprovement",
    "Implausibility",
    "KnowledgeGradient",
    "LogContourExpectedImprovement",
    "TargetLikelihood",
]
