"""A verb's work, under its time budget and its progress line."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from dcto_torch import clock
from dcto_torch.problem import checks
from dcto_torch.simulation.progress import progress_line


@contextmanager
def working(
    title: str, progress: bool | None, max_seconds: Any = None, recovers: bool = False
) -> Iterator[None]:
    """Runs the block under a verb's time budget and progress line.

    With `recovers`, Ctrl-C ends the sampling as the end of the budget does, and a second one raises.
    """
    seconds = None if max_seconds is None else checks.positive(max_seconds, "max_seconds")
    with progress_line(progress, title) as show, clock.running(seconds, show, recovers), torch.no_grad():
        yield
        stopped = clock.interrupted()
    if stopped:
        warnings.warn(f"{title} was interrupted. The result holds what had been sampled.", stacklevel=4)
