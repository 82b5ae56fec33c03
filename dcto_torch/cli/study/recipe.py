"""Objects of the API, described now and made once torch may be loaded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dcto_torch


@dataclass(frozen=True)
class Recipe:
    """Stands for `dcto_torch.<name>(**arguments)`."""

    name: str
    arguments: Mapping[str, Any]

    def make(self) -> Any:
        return getattr(dcto_torch, self.name)(**made(self.arguments))


class Prior(Recipe):
    """Stands for `torch.distributions.<name>(**arguments)`."""

    def make(self) -> Any:
        import torch

        tensors = {
            key: torch.tensor(x, dtype=torch.float64, device="cpu") for key, x in self.arguments.items()
        }
        return getattr(torch.distributions, self.name)(**tensors)


class SciPyRecipe(Recipe):
    """Stands for `scipy.stats.<name>(**arguments)`."""

    def make(self) -> Any:
        from scipy import stats

        return getattr(stats, self.name)(**self.arguments)


def made(value: Any) -> Any:
    """`value`, with each recipe in it replaced by its object."""
    if isinstance(value, Recipe):
        return value.make()
    if isinstance(value, dict):
        return {key: made(each) for key, each in value.items()}
    return [made(each) for each in value] if isinstance(value, list) else value
