"""Converts tensors and findings to plain data and back."""

from collections.abc import Iterable
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from dcto_torch.findings import Finding
from dcto_torch.inference.parameters import Values


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def as_tensor(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.as_tensor(array, dtype=torch.float64, device=device)


def pack_findings(findings: Iterable[Finding]) -> list[dict[str, str]]:
    return list(map(asdict, findings))


def unpack_findings(packed: list[dict[str, str]]) -> list[Finding]:
    return [Finding(**finding) for finding in packed]


def as_arrays(values: Values) -> dict[str, np.ndarray]:
    return {name: as_array(tensor) for name, tensor in values.items()}


def as_tensors(arrays: dict[str, np.ndarray], device: torch.device) -> Values:
    return {name: as_tensor(array, device) for name, array in arrays.items()}
