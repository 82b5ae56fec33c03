"""Results as plain data for an archive, and back."""

from dcto_torch.studies.saving.kinds import load, save

__all__ = ["load", "save"]
