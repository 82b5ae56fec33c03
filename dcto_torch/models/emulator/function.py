"""A simulator that is cheap enough to call."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Known
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.scaling import Scaling


@dataclass(frozen=True)
class CalledDirectly:
    """A `SimulatorModel` that calls the user's function, and so has no error."""

    function: ArrayFunction
    scaling: Scaling
    device: torch.device

    gp_emulator: ClassVar[None] = None
    basis: ClassVar[None] = None
    variance_limits: ClassVar[None] = None
    scatter: ClassVar[None] = None
    run_count: ClassVar[int] = 0
    description: ClassVar[str] = "the simulator, called directly"

    @property
    def source(self) -> Known:
        nugget = torch.zeros(len(self.function.outputs), dtype=torch.float64, device=self.device)
        return Known(self._standardised, nugget)

    @property
    def approximations(self) -> list[str]:
        return []

    def footprint(self, points: int, covariance: bool = True) -> int:
        return 0

    def left_out(self) -> None:
        return None

    def _standardised(self, points: Points) -> Tensor:
        return self.scaling.scale(self.function(*points.blocks)).mT
