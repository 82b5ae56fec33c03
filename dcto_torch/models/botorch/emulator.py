"""The emulator as a BoTorch model that is a GPyTorch exact GP too."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Source
from dcto_torch.gp.sparse import conditioned
from dcto_torch.models.botorch.base import Functions, draw_paths
from dcto_torch.models.botorch.gaussian import GaussianModel, GaussianView
from dcto_torch.models.botorch.moments import Moments, side_by_side
from dcto_torch.models.emulator.basis_emulator import BasisSource
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import sobol

# The points at which a sample path is drawn jointly. Its cost is their cube.
_SUPPORT = 256


@dataclass(frozen=True)
class _Emulated:
    """A `Gaussian`: the simulator's smooth part, with the nugget as the error of a new run."""

    source: Source
    dimensions: int

    @property
    def noise(self) -> Tensor:
        return self.source.nugget

    def by_output(self, points: Tensor) -> Moments:
        at = self.source.locate(Points.of(points))
        shape = (*points.shape[:-2], len(self.noise), points.shape[-2])
        return at.mean.expand(shape), self.source.covariance(at, at).expand(*shape, shape[-1])

    def moments(self, points: Tensor) -> Moments:
        mean, covariance = self.by_output(points)
        return mean.mT.flatten(-2), side_by_side(covariance)

    def functions(self, count: int, generator: torch.Generator, apart: int) -> Functions:
        support = Points.of(sobol(_SUPPORT, self.dimensions, generator.device))
        path = self.source.draw(count, generator, support)
        return lambda points: path(Points.of(points)).expand(*points.shape[:-3], count, -1, points.shape[-2])


class EmulatorModel(GaussianModel, BatchGP):  # type: ignore[misc]
    """The emulator over the controls, the design variables and the calibration parameters.

    `posterior` is in physical units. A call is GPyTorch's: it takes inputs scaled to the span of the runs,
    and gives a batch of outputs, standardised over the runs. Both follow any change to the hyperparameters,
    which are a copy of the fit's. Until then, `posterior` is that of the `source`.

    For a series, the kernel and the training data are those of the SVD coefficients. A call without the time
    gives the coefficients.
    """

    def __init__(self, spec: Specification, simulator_model: SimulatorModel, source: Source) -> None:
        runs = simulator_model.gp_emulator
        assert runs is not None
        own = runs.gp.with_raw({})
        inputs, outputs = own.data
        # GPyTorch's batch needs every output at every run. Where one is lacking, the GP's own mean leaves its
        # means as they are, and `posterior` still knows that it was not seen.
        self._unknown = outputs.isnan()
        if self._unknown.any():
            outputs = runs.source.mean(Points.of(inputs)).where(self._unknown, outputs)
        BatchGP.__init__(
            self, own.kernel, own.nugget, own.trend, own.mean_module, inputs, outputs, own.variances
        )
        self.likelihood = own.likelihood
        self._set_up(spec, spec.inputs, own.nugget.device)
        # In a tuple, so that it does not count among this model's own modules.
        self._fitted, self._basis = (runs.gp,), simulator_model.basis
        self._state, self._emulated = (
            self._snapshot(),
            _Emulated(source, len(spec.columns(spec.inputs))),
        )

    def __call__(self, *arguments: Any, **options: Any) -> MultivariateNormal:
        arguments = arguments if self.training else (self._warped(arguments[0]), *arguments[1:])
        if self._basis is None or self.training or arguments[0].shape[-1] != self._emulated.dimensions:
            return BatchGP.__call__(self, *arguments, **options)
        x = arguments[0].to(self._device, torch.float64)
        # As in GPyTorch, the last batch axis of the points is that of the outputs.
        mean, covariance = self._gaussian.by_output(x if x.dim() > 2 else x.unsqueeze(0))
        mean, covariance = (
            part.expand(*part.shape[: -last - 2], len(self._shown), *part.shape[-last - 1 :])
            .diagonal(dim1=-last - 2, dim2=-last - 1)
            .movedim(-1, -last - 1)
            for last, part in ((1, mean), (2, covariance))
        )
        return MultivariateNormal(mean.to(self._like), to_linear_operator(covariance.to(self._like)))

    def _warped(self, x: Tensor) -> Tensor:
        """Maps even shares of the runs' spans, which a call takes, to any log scales that the kernel sees."""
        spec, columns = self._spec, list(x.unbind(-1))
        names = spec.columns(spec.inputs if len(columns) == self._emulated.dimensions else spec.run_inputs)
        if spec.input_scaling.is_linear or len(names) != len(columns):
            return x
        for j, name in enumerate(names):
            if name in spec.inputs and not (scale := spec.scale_of(name)).is_linear:
                columns[j] = scale.scale(
                    scale.unscale(0.0) + columns[j] * (scale.unscale(1.0) - scale.unscale(0.0))
                )
        return torch.stack(columns, -1)

    @property
    def _gaussian(self) -> _Emulated:
        now = self._snapshot()
        if not all(torch.equal(*pair) for pair in zip(now.values(), self._state.values(), strict=True)):
            *raw, inputs, outputs = now.items()
            known = outputs[1]
            variances = None
            if known.shape == self._unknown.shape:
                known, variances = known.masked_fill(self._unknown, torch.nan), self._fitted[0].variances
            process = conditioned(self._fitted[0].with_raw(dict(raw), inputs[1], known, variances)).process
            source = process if self._basis is None else BasisSource(self._basis, process)
            self._state, self._emulated = now, replace(self._emulated, source=source)
        return self._emulated

    def _snapshot(self) -> dict[str, Tensor]:
        """Returns all that the posterior depends on: the raw parameters, then the training data."""
        parts: dict[str, Tensor] = {
            name: self.get_parameter(name) for name, _ in self._fitted[0].named_parameters()
        }
        parts |= dict(zip(("inputs", "outputs"), self.data, strict=True))
        return {
            name: part.detach().to(self._device, torch.float64, copy=True) for name, part in parts.items()
        }

    def _with(self, **changes: Any) -> Any:
        """Returns a changed copy.

        A GPyTorch call would know nothing of the changes, so it is only a BoTorch model.
        """
        view = self._viewed_as(GaussianView(self._gaussian, self._spec, self._names, self._device))
        return view._with(**changes)


def posterior_alone(spec: Specification, source: Source) -> GaussianView:
    """Returns a `source` that no one GPyTorch model stands for, as a BoTorch model."""
    return GaussianView(
        _Emulated(source, len(spec.columns(spec.inputs))), spec, spec.inputs, source.nugget.device
    )


# Or BoTorch would take it for a plain exact GP, and draw on the wrong scale.
DrawMatheronPaths.register(EmulatorModel)(draw_paths)
