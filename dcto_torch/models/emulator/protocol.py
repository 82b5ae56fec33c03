"""The simulator seam: what is believed of η, however it came to be known."""

from dataclasses import dataclass
from typing import Protocol

import pandas as pd
from torch import Tensor

from dcto_torch.gp.source import Source


@dataclass(frozen=True)
class LeftOut:
    """Each row of `runs` predicted from the others: standardised errors and variances, `outputs x rows`."""

    runs: pd.DataFrame
    errors: Tensor
    variances: Tensor


class SimulatorModel(Protocol):
    """η over the unit-scaled controls, design variables and calibration parameters, standardised."""

    @property
    def source(self) -> Source: ...

    @property
    def run_count(self) -> int:
        """The number of runs whose square the variance at a point costs."""

    @property
    def description(self) -> str:
        """What an answer rests on, as a noun phrase."""

    @property
    def approximations(self) -> list[str]:
        """A sentence for each approximation in use."""

    def footprint(self, points: int, covariance: bool = True) -> int:
        """Roughly how many numbers a draw needs for the mean at that many points, and the `covariance`."""

    def left_out(self) -> LeftOut | None:
        """None if there are no runs to leave out."""
