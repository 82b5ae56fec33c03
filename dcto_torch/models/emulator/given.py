"""A user's fitted BoTorch model as the emulator.

An exact GP is decomposed into its kernel, mean and data, and conditioned as our own are, which is many times
quicker than a call of its `posterior` at every step. That stands only if it gives what the model itself does.
Otherwise `posterior` is called.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from botorch.models.model import Model
from gpytorch.models import ExactGP
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.model import covariance_of, mean_of
from dcto_torch.gp.modules import for_each_output
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Process
from dcto_torch.gp.regression import Regression, regress
from dcto_torch.gp.source import Located, Source
from dcto_torch.models.emulator.posterior_source import POINTS_AT_ONCE, PosteriorSource
from dcto_torch.models.emulator.training import LeftOut
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.specification import Specification

# Enough to show a difference between two models. It is even, since they are also tried as a batch of two.
_PROBE_POINTS = 16
# In standard deviations of the output: how closely the parts must give the model's mean and sd.
_AGREEMENT = 1e-5
# A correlation between outputs above this is worth telling the user that we ignore.
_CORRELATED = 0.05


@dataclass(frozen=True)
class GivenEmulator:
    """A `SimulatorModel`. Its nugget is the model's observation noise."""

    source: Source
    description: str
    approximations: list[str]
    run_count: int
    checked: LeftOut | None

    gp_emulator: ClassVar[None] = None
    basis: ClassVar[None] = None
    variance_limits: ClassVar[None] = None
    scatter: ClassVar[None] = None

    @classmethod
    def of(cls, spec: Specification, device: torch.device) -> "GivenEmulator":
        assert spec.model is not None
        model, runs = spec.model.on(device), spec.model.runs
        probe = Points.of(spec.input_scaling.scale(spec.sample(spec.inputs)[:_PROBE_POINTS]).to(device))
        whole = PosteriorSource.of(model, spec.input_scaling, spec.output_scaling, probe)
        note = "The emulator's outputs are taken as independent, though the model correlates them."
        shown = (
            f"the {type(model).__name__} that was given",
            [note] * (whole.correlation(probe) > _CORRELATED),
        )
        if runs is not None and (parts := _decomposed(model, spec, whole.nugget)) is not None:
            source, regression = parts
            if _agree(source, whole, probe):
                errors, variances = (
                    source.factor * regression.errors,
                    source.factor.square() * regression.variances,
                )
                return cls(source, *shown, len(runs), LeftOut(runs, errors, variances))
        _require_gradient(whole, probe)
        return cls(whole, *shown, 0, None)

    def footprint(self, points: int, covariance: bool = True) -> int:
        return len(self.source.nugget) * (self.run_count or POINTS_AT_ONCE + points) * points

    def left_out(self) -> LeftOut | None:
        return self.checked


@dataclass(frozen=True)
class _Rescaled:
    """A `Source`: `offset` + `factor` × a `process` that has the model's own input and output scales."""

    process: Process
    model: Model
    inputs: Scaling
    offset: Tensor
    factor: Tensor
    nugget: Tensor

    def mean(self, points: Points) -> Tensor:
        return self.offset + self.factor * self.process.mean(self.inside(points))

    def locate(self, points: Points) -> Located:
        inner = self.process.locate(self.inside(points))
        return Located(points, self.offset + self.factor * inner.mean, inner=inner)

    def covariance(self, a: Located, b: Located) -> Tensor:
        assert a.inner is not None and b.inner is not None
        return self.factor.square().unsqueeze(-1) * self.process.covariance(a.inner, b.inner)

    def variance(self, a: Located) -> Tensor:
        assert a.inner is not None
        return self.factor.square() * self.process.variance(a.inner)

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        return _RescaledPath(self, self.process.draw(draws, generator, self.inside(support)))

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        assert at.inner is not None
        # The only other path that a source is asked to shift is its own mean.
        inner = path.inner if isinstance(path, _RescaledPath) else self.process.mean
        return _RescaledPath(self, self.process.shift(inner, at.inner, self.factor * weights))

    def remembering(self, sites: Tensor) -> "_Rescaled":
        return self

    def inside(self, points: Points) -> Points:
        return Points.of(self.model.transform_inputs(self.inputs.unscale(points.dense())))


@dataclass(frozen=True)
class _RescaledPath:
    source: _Rescaled
    inner: SamplePath

    def __call__(self, points: Points) -> Tensor:
        return self.source.offset + self.source.factor * self.inner(self.source.inside(points))


def _decomposed(model: Any, spec: Specification, nugget: Tensor) -> tuple[_Rescaled, Regression] | None:
    count, kernel = len(spec.outputs), getattr(model, "covar_module", None)
    if not isinstance(model, ExactGP) or kernel is None or kernel.batch_shape.numel() != count:
        return None
    try:
        inputs = model.train_inputs[0].reshape(-1, *model.train_inputs[0].shape[-2:])[0]
        if not len(kernel.batch_shape):
            kernel = for_each_output(kernel, 1)
        prior = Process(covariance_of(kernel, inputs.shape[-1]), nugget, None, mean_of(model.mean_module))
        noise = model.likelihood.noise.reshape(count, -1)
        regression = regress(prior, inputs, model.train_targets.reshape(count, -1), noise)
        ends = torch.eye(2, dtype=inputs.dtype, device=inputs.device)[:, 1:].expand(2, count)
        if hasattr(model, "outcome_transform"):
            ends, _ = model.outcome_transform.untransform(ends, X=inputs[:2])
    except (AttributeError, RuntimeError, ValueError):
        return None
    zero, one = spec.output_scaling.scale(ends).unsqueeze(-1)
    return _Rescaled(regression.process, model, spec.input_scaling, zero, one - zero, nugget), regression


def _require_gradient(source: Source, probe: Points) -> None:
    with torch.enable_grad():
        points = probe.dense().reshape(2, -1, probe.dimensions).clone().requires_grad_()
        try:
            at = source.locate(Points.of(points))
            torch.autograd.grad(at.mean.sum() + source.covariance(at, at).sum(), points)
        except RuntimeError as fault:
            raise InputError(
                f"The emulator's posterior cannot be differentiated at a batch of points: {fault} Give a "
                "model that can, such as a SingleTaskGP, or give its runs."
            ) from fault


def _agree(ours: Source, theirs: Source, probe: Points) -> bool:
    """True if both give the same moments at a batch of points, which not every kernel takes."""
    batch = Points.of(probe.dense().reshape(2, -1, probe.dimensions))
    try:
        a, b = ours.locate(batch), theirs.locate(batch)
        covariances = ours.covariance(a, a), theirs.covariance(b, b)
    except RuntimeError:
        return False
    return torch.allclose(a.mean, b.mean, 0, _AGREEMENT) and torch.allclose(*covariances, 1e-3, _AGREEMENT**2)
