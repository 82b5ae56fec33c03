"""Built-in problems."""

from dcto_torch.examples.isolator import damping_ratio, vibration
from dcto_torch.examples.series import bliznyuk, easom, harari_steinberg, hymod

__all__ = ["bliznyuk", "damping_ratio", "easom", "harari_steinberg", "hymod", "vibration"]
