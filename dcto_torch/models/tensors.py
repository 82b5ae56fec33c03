"""Columns of a frame as scaled tensors."""

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.problem.problem import Problem
from dcto_torch.problem.scaling import Scaling


def scaling_of(problem: Problem, names: Sequence[str]) -> Scaling:
    """The scaling of the named inputs."""
    places = [problem._inputs.index(name) for name in names]
    whole = problem._input_scaling
    return Scaling(tuple(whole.offset[j] for j in places), tuple(whole.width[j] for j in places))


def input_tensor(problem: Problem, frame: pd.DataFrame, names: Sequence[str], device: torch.device) -> Tensor:
    """`rows x names`, unit-scaled."""
    return scaling_of(problem, names).scale(_tensor(frame, names, device))


def output_tensor(problem: Problem, frame: pd.DataFrame, device: torch.device) -> Tensor:
    """`outputs x rows`, standardised."""
    return problem._output_scaling.scale(_tensor(frame, problem.outputs, device)).T.contiguous()


def _tensor(frame: pd.DataFrame, names: Sequence[str], device: torch.device) -> Tensor:
    values = frame[list(names)].to_numpy(dtype=float).copy(order="C")
    return torch.as_tensor(values, dtype=torch.float64, device=device)
