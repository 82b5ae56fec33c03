"""What a simulator's runs are wanted for, beyond learning the constants."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from dcto_torch.active.focus.pilot import Pilot


class Wanted(NamedTuple):
    """Holds physical `points` at which the emulator should be sharp: a run's inputs, or only its settings.

    A purpose that says whether the emulator `is_sharp` there needs it nowhere else in the ranges.
    """

    points: Tensor
    is_sharp: bool | None = None


Purpose = Callable[[Pilot], Wanted]
