"""Describes objects of the API, so that they can be made once torch may be loaded."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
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

        tensor = partial(torch.tensor, dtype=torch.float64, device="cpu")
        return getattr(torch.distributions, self.name)(
            **{key: tensor(x) for key, x in self.arguments.items()}
        )


class SciPyRecipe(Recipe):
    """Stands for `scipy.stats.<name>(**arguments)`."""

    def make(self) -> Any:
        from scipy import stats

        return getattr(stats, self.name)(**self.arguments)


def form_of(value: Any) -> str:
    """Returns the name of a recipe. A plain range has none."""
    return value.name if isinstance(value, Recipe) else ""


def made(value: Any) -> Any:
    """Returns `value`, with each recipe in it replaced by its object."""
    if isinstance(value, Recipe):
        return value.make()
    if isinstance(value, dict):
        return {key: made(each) for key, each in value.items()}
    return [made(each) for each in value] if isinstance(value, list) else value
