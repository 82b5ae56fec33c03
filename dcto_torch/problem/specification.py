"""A problem after it has been read and checked. Every other package works from this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.findings import Finding
from dcto_torch.problem.fitted_model import FittedModel
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.noise import Noise
from dcto_torch.problem.options import Discrepancy, Emulator
from dcto_torch.problem.scaling import Scale, Scaling
from dcto_torch.problem.variables import Linear, Variable, spread_over

PROBE_POINTS = 512


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Specification:
    """The names by role, the clean tables, the options with their defaults filled in, and the scales.

    Attributes:
        arguments: what `Problem` was given, with the tables read.
        variables: every input, in the order of `inputs`.
        noise: each output's measurement error.
        biased: whether the model has a discrepancy.
        simulator: the function if it is called directly, or the mean of the `model`.
        model: the user's own emulator.
        spreads: the typical variation of each output, in its units.
        findings: the doubts that arose in reading.
        first_release: whether the problem comes from an archive of format 1. It keeps that release's model: a
            bias of one size, and a nugget that measurements do not narrow.
    """

    arguments: Mapping[str, Any]
    controls: tuple[str, ...]
    design: tuple[str, ...]
    calibration: tuple[str, ...]
    outputs: tuple[str, ...]
    series: str | None
    variables: Mapping[str, Variable]
    constraints: tuple[Linear, ...]
    runs: pd.DataFrame | None
    measurements: pd.DataFrame | None
    noise: tuple[Noise, ...]
    emulator: Emulator
    discrepancy: Discrepancy
    biased: bool
    simulator: ArrayFunction | None
    model: FittedModel | None
    input_scaling: Scaling
    output_scaling: Scaling
    spreads: tuple[float, ...]
    findings: tuple[Finding, ...]
    first_release: bool = False

    @property
    def sites(self) -> tuple[str, ...]:
        """The inputs that a measurement has. A *site* is one setting of them."""
        return self.controls + self.design

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.sites + self.calibration

    @property
    def timeless_inputs(self) -> tuple[str, ...]:
        """The inputs that tell one run from another."""
        return tuple(name for name in self.inputs if name != self.series)

    @property
    def simulated_at(self) -> pd.DataFrame | None:
        """The runs, or those that the user's model was fitted to. None if none are known."""
        return self.runs if self.model is None else self.model.runs

    @property
    def is_exact(self) -> bool:
        """Whether reality is taken to be the simulator's function itself, so that the model has no GP."""
        return self.simulator is not None and self.model is None and not self.biased

    def select(self, names: Sequence[str]) -> list[Variable]:
        return [self.variables[name] for name in names]

    def sample(self, names: Sequence[str]) -> Tensor:
        """A fixed space-filling sample of the named inputs' priors, in physical units."""
        return spread_over(self.select(names), PROBE_POINTS, torch.device("cpu"))

    def scaling_of(self, names: Sequence[str]) -> Scaling:
        """The scaling of the named inputs."""
        return self.input_scaling.select([self.inputs.index(name) for name in names])

    def scale_of(self, name: str) -> Scale:
        """The scale of one input or output."""
        if name in self.outputs:
            return self.output_scaling.column(self.outputs.index(name))
        return self.input_scaling.column(self.inputs.index(name))

    def spread(self, output: str) -> float:
        """The typical variation of an output, in its units. Tolerances and findings are measured by it."""
        return self.spreads[self.outputs.index(output)]

    def scaled_spread(self, output: str) -> float:
        """The same on the models' scale. It is one, unless a wild corner sets that scale."""
        return self.scale_of(output).scale_difference(self.spread(output))

    def input_tensor(self, frame: pd.DataFrame, names: Sequence[str], device: torch.device) -> Tensor:
        """`rows x names`, unit-scaled."""
        return self.scaling_of(names).scale(_tensor(frame, names, device))

    def output_tensor(self, frame: pd.DataFrame, device: torch.device) -> Tensor:
        """`outputs x rows`, standardised."""
        return self.output_scaling.scale(_tensor(frame, self.outputs, device)).T.contiguous()

    def on_scales(
        self,
        variables: Mapping[str, Variable],
        input_scaling: Scaling,
        output_scaling: Scaling,
        spreads: tuple[float, ...],
    ) -> "Specification":
        """The same problem, on the ranges and scales to which earlier draws or an earlier emulator refer."""
        return replace(
            self,
            variables=variables,
            input_scaling=input_scaling,
            output_scaling=output_scaling,
            spreads=spreads,
            simulator=self.simulator and replace(self.simulator, scaling=input_scaling),
        )


def _tensor(frame: pd.DataFrame, names: Sequence[str], device: torch.device) -> Tensor:
    values = frame[list(names)].to_numpy(dtype=float).copy(order="C")
    return torch.as_tensor(values, dtype=torch.float64, device=device)
