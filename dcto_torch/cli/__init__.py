"""The `dcto` command and its study file. Nothing here loads torch until the input has been checked."""

from dcto_torch.cli.execution import main

__all__ = ["main"]
