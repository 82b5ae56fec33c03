"""The simulator seam: a Gaussian distribution over the simulator η, however it came to be known."""

from typing import Protocol

from torch import Tensor

from dcto_torch.gp.source import Source
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.emulator.scatter import RunScatter
from dcto_torch.models.emulator.training import LeftOut


class SimulatorModel(Protocol):
    """A model of η over the unit-scaled controls, design variables and calibration parameters."""

    @property
    def source(self) -> Source:
        """The simulator's distribution, on the standardised outputs."""

    @property
    def gp_emulator(self) -> GPEmulator | None:
        """The GPyTorch model that we fitted to all the runs, if the `source` is made of one."""

    @property
    def basis(self) -> Basis | None:
        """The SVD basis, if the `gp_emulator` models the coefficients of a series."""

    @property
    def variance_limits(self) -> Tensor | None:
        """The variance, by output, beyond which a fit to the measurements is not trusted, if there is one."""

    @property
    def scatter(self) -> RunScatter | None:
        """How single runs lie about the `source`, if the simulator is random."""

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
        """Estimates how many numbers a draw needs for the mean at that many points, and the `covariance`."""

    def left_out(self) -> LeftOut | None:
        """Cross-validates the runs, leaving one out at a time. Returns None if it has no runs."""
