"""Built-in problems."""

from dcto_torch.examples.series import bliznyuk, easom, harari_steinberg, hymod

__all__ = ["bliznyuk", "easom", "harari_steinberg", "hymod"]
