"""Built-in problems."""

from dcto_torch.examples.beam import Beam
from dcto_torch.examples.isolator import damping_ratio, vibration
from dcto_torch.examples.series import bliznyuk, easom, harari_steinberg, hymod
from dcto_torch.examples.synthetic import Synthetic

__all__ = [
    "Beam",
    "Synthetic",
    "bliznyuk",
    "damping_ratio",
    "easom",
    "harari_steinberg",
    "hymod",
    "vibration",
]
