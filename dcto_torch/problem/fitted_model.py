"""A user's fitted BoTorch model, in place of a table of runs."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.imports import importing

if TYPE_CHECKING:
    from botorch.models.model import Model

# A posterior is joint over its points, so it costs their square.
_POINTS_AT_ONCE = 256


@dataclass(frozen=True)
class FittedModel:
    """Our own copy of the `model`, in float64 on the CPU, and its training `runs`, if it shows them."""

    model: "Model"
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    runs: pd.DataFrame | None

    @classmethod
    def checked(
        cls, given: Any, inputs: Sequence[str], outputs: Sequence[str], sample: Tensor
    ) -> "FittedModel":
        """Checks the model by trying it at a `sample` of the inputs, in physical units."""
        with importing():
            from botorch.exceptions import BotorchError
            from botorch.posteriors import GPyTorchPosterior, PosteriorList
            from botorch.posteriors.ensemble import EnsemblePosterior

        if given.num_outputs != len(outputs):
            raise InputError(
                f"The emulator has {given.num_outputs} outputs, and the problem {len(outputs)}: "
                f"{', '.join(outputs)}. Give a model of those, in that order."
            )
        # In training mode a BoTorch model holds its inputs as it was given them.
        model = _copied(given).train().to("cpu", torch.float64).requires_grad_(False)
        runs = _training_data(model, inputs, outputs)
        try:
            with torch.no_grad():
                posterior = model.eval().posterior(sample[:6].reshape(2, 3, -1))
        except (RuntimeError, IndexError, ValueError, BotorchError) as fault:
            raise InputError(
                f"The emulator failed: {type(fault).__name__}: {fault} {_order(inputs)}"
            ) from fault
        if isinstance(posterior, PosteriorList):
            raise InputError(
                "The emulator's posterior is a list, with no covariance. Join GPs by ModelListGP, and give "
                "them no nonlinear outcome transform."
            )
        if not isinstance(posterior, GPyTorchPosterior | EnsemblePosterior):
            raise InputError(
                f"The emulator's posterior is a {type(posterior).__name__}, which has no covariance. If the "
                "model has a nonlinear outcome transform, such as Log, fit it to the transformed output and "
                "make that the problem's output."
            )
        if _pooled(posterior.mean, 3).shape != (2, 3, len(outputs)):
            raise InputError(
                "The emulator does not give one prediction for each point. Give a model with no batch_shape, "
                "and with no input transform that adds points, such as InputPerturbation."
            )
        return cls(model, tuple(inputs), tuple(outputs), runs)

    def on(self, device: torch.device) -> "Model":
        return _copied(self.model).to(device)

    def mean(self, **columns: Tensor) -> dict[str, Tensor]:
        """Returns the posterior mean, called as a simulator is."""
        points = torch.stack([columns[name] for name in self.inputs], dim=-1)
        means = [_pooled(self.model.posterior(piece).mean, 2) for piece in points.split(_POINTS_AT_ONCE)]  # type: ignore[attr-defined]
        return dict(zip(self.outputs, torch.cat(means).unbind(-1), strict=True))


def is_botorch_model(given: Any) -> bool:
    """True for a BoTorch model. BoTorch is not loaded for what cannot be one."""
    if not isinstance(given, torch.nn.Module):
        return False
    with importing():
        from botorch.models.model import Model

    return isinstance(given, Model)


def _copied(model: "Model") -> "Model":
    """Copies the model without what GPyTorch has cached of earlier predictions, which cannot be copied."""
    caches = (vars(module).get("_memoize_cache") for module in model.modules())
    return copy.deepcopy(model, {id(cache): {} for cache in caches if cache is not None})


def _pooled(mean: Tensor, axes: int) -> Tensor:
    """Pools the members of a fully Bayesian model, which lie along an axis before the points."""
    return mean.mean(-3) if mean.dim() > axes else mean


def _order(inputs: Sequence[str]) -> str:
    return f"It must take {len(inputs)} inputs in physical units, in this order: {', '.join(inputs)}."


def _training_data(model: "Model", inputs: Sequence[str], outputs: Sequence[str]) -> pd.DataFrame | None:
    """Returns the training data, if every output was fitted at the same points, as in a `SingleTaskGP`."""
    given, targets = getattr(model, "train_inputs", None), getattr(model, "train_targets", None)
    if not given or not isinstance(given[0], Tensor) or not isinstance(targets, Tensor):
        return None
    points = given[0].reshape(-1, *given[0].shape[-2:])[0]
    if targets.numel() != len(points) * len(outputs) or targets.shape[-1] != len(points):
        return None
    if points.shape[-1] != len(inputs):
        raise InputError(f"The emulator was fitted to {points.shape[-1]} inputs. {_order(inputs)}")
    values = targets.reshape(len(outputs), -1).T
    if hasattr(model, "outcome_transform"):
        values, _ = model.outcome_transform.untransform(values, X=points)  # type: ignore[operator, union-attr]
    return pd.DataFrame(torch.cat([points, values], dim=-1).numpy(), columns=[*inputs, *outputs])
