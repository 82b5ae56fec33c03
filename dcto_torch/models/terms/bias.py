"""The discrepancy δ: what is known of it beforehand, and the GP for the rest."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, ScaleKernel
from torch import Tensor

from dcto_torch.gp.adoption import adopted_kernel
from dcto_torch.gp.algebra import add_diagonal, inverse_root, outer
from dcto_torch.gp.families import family_named
from dcto_torch.gp.kernels import (
    VARIANCE,
    ConstrainedKernel,
    FunctionMean,
    TrendKernel,
    named_hyperparameters,
    named_kernel,
    positive,
)
from dcto_torch.gp.masked import Masked
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.modulated import ModulatedCovariance, ModulatedKernel
from dcto_torch.gp.modules import hyperparameters_of, raw_parameters, unconstrained, with_parameters
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Conditioning, Process
from dcto_torch.gp.source import Known, Source
from dcto_torch.gp.trend import Trend
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.parameters import by_output
from dcto_torch.models.terms.amplitudes import BiasAmplitudes
from dcto_torch.models.terms.bias_priors import discrepancy_roughness, discrepancy_sizes
from dcto_torch.models.terms.kernel_priors import sampled_hyperparameters, title_of
from dcto_torch.models.terms.protocol import Part
from dcto_torch.models.terms.response import Response
from dcto_torch.problem import checks
from dcto_torch.problem.biases import BiasForm
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.options import MEANS
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification

# In output standard deviations: a learned trend may be as large as the simulator's own variation.
_TREND_SD = 1.0
FOURIER_FEATURES = 48
"""A discrepancy is broad and loosely pinned down, so few frequencies describe it well."""
# In σ² / n: three standard errors of a mean, squared. Measurements cannot rule out a smooth bias so small,
# and predictions that leave it out break limits up to twice as often as was asked.
_UNSEEN = 9.0


class Bias:
    """A `Term`: δ in one `form`, as any known mean plus a GPyTorch model.

    The names of its parameters begin with the `prefix`. `held` names the hyperparameters of a user's kernel
    that have no prior, and so stay as they were given. δ may be kept orthogonal to the
    simulator's slopes over the `observations`.
    """

    def __init__(
        self,
        spec: Specification,
        form: BiasForm,
        prefix: str,
        observations: Observations | None,
        device: torch.device,
    ) -> None:
        options, ones = form.options, torch.ones(len(spec.outputs), dtype=torch.float64, device=device)
        self.form, self._prefix = form, prefix
        self.mask = ones.new_tensor([name in form.outputs for name in spec.outputs])
        self._is_partial = len(form.outputs) < len(spec.outputs)
        self._orthogonal_over = observations if options.orthogonal and spec.calibration else None
        self.known, groups = _known_mean(spec, form, ones), discrepancy_sizes(spec, form)
        self._unseen: Callable[[Values], Tensor] | None = None
        self._family, columns = None, spec.columns(spec.sites)
        self._sampled: dict[str, torch.Size] = {}
        self.held: list[str] = []
        if isinstance(options.kernel, str):
            self._family = family_named(options.kernel, options.power)
            kernel = named_kernel(self._family, ones, ones.new_ones(len(ones), len(columns)))
            groups["discrepancy_roughness"] = discrepancy_roughness(spec, options)
        else:
            kernel = adopted_kernel(options.kernel, columns, ones, "The discrepancy's kernel")
            if not kernel.raw_outputscale.requires_grad:
                groups["discrepancy_variance"] = [Parameter(offset=1.0)] * len(ones)
            shapes = {name: value.shape for name, value in hyperparameters_of(kernel).items()}
            for name, group in sampled_hyperparameters(
                kernel, "discrepancy", spec.outputs, spec.columns(spec.sites)
            ).items():
                groups[f"discrepancy/{name}"], self._sampled[name] = group, shapes[name]
            self.held = [title_of(name, shapes) for name in shapes if name not in (VARIANCE, *self._sampled)]
        self.parameters = {
            prefix + name: [each if each.block in form.outputs else _fixed(each) for each in group]
            for name, group in by_output(groups, spec.outputs).items()
        }
        self.uses_slopes = "discrepancy_drift" in groups
        is_learned = isinstance(options.mean, str) and options.mean in MEANS
        trend = Trend(MEANS.index(str(options.mean)), _TREND_SD) if is_learned else None
        self.gp = BatchGP(kernel, torch.zeros_like(ones), trend)
        self._process = replace(
            self.gp.prior(len(columns)), nugget=torch.zeros_like(ones), features=FOURIER_FEATURES
        )

    def with_margin(self, noise: Callable[[Values], Tensor], seen: Observations, shrinks: Tensor) -> "Bias":
        """Returns δ as predictions take it: where it `shrinks`, with what the measurements could not show.

        `noise` gives the variance of a measurement's error.
        """
        if f"{self._prefix}discrepancy_scale" not in self.parameters:
            return self
        shares, cautious = _UNSEEN * shrinks / seen.observed.sum(-1).clamp(min=1), copy(self)
        cautious._unseen = lambda values: shares * noise(values).squeeze(-1)
        return cautious

    def parts(self, values: Values, response: Response) -> list[Part]:
        process = self.process(values, response)
        learned: Source = Masked(process, self.mask.unsqueeze(-1)) if self._is_partial else process
        return [Part("discrepancy", source) for source in (self.known, learned) if source is not None]

    def process(self, values: Values, response: Response) -> Process:
        """Returns δ less its `known` mean, for each set of `values`."""
        own = self._own(values)
        hyperparameters, kernel = self._hyperparameters(own), self._process.kernel
        if "discrepancy_relative" in own or "discrepancy_drift" in own:
            del hyperparameters[VARIANCE]
            amplitudes = BiasAmplitudes(response, own, self._unseen and self._unseen(values))
            kernel = ModulatedCovariance(kernel.at(hyperparameters), amplitudes, amplitudes.steady)
        else:
            kernel = kernel.at(hyperparameters)
        process = replace(self._process, kernel=kernel)
        if (seen := self._orthogonal_over) is None:
            return process
        # The slopes may be far rougher than δ, as under a pulsed load, so they are taken at every site.
        directions = response.slopes(Points.of(seen.sites)) @ seen.site_weights
        return orthogonal_to(process, response.inducing, directions)

    def at_draws(self, values: Values, response: Response) -> BatchGP:
        """Returns the GPyTorch model of a batch of draws, with the known mean and any orthogonality."""
        process, own, prior = self.process(values, response), self._own(values), self.gp.kernel
        if isinstance(process.kernel, ModulatedCovariance):
            own["discrepancy_variance"] = process.kernel.amplitudes(response.inducing)[..., 0, 0].square()
        variance = own["discrepancy_variance"]
        raw = raw_parameters(prior) | {
            name: unconstrained(prior, name, value) for name, value in self._hyperparameters(own).items()
        }
        raw = {name: raw[name].expand(len(variance), *each.shape) for name, each in prior.named_parameters()}
        kernel, trend = with_parameters(prior, raw, variance.shape), self.gp.trend
        if isinstance(process.kernel, ModulatedCovariance):
            kernel = ModulatedKernel(kernel, process.kernel.amplitudes, process.kernel.steady)
        if (constraints := process.conditioning) is not None:
            whole = kernel if trend is None else kernel + TrendKernel(trend)
            kernel, trend = ConstrainedKernel(whole, constraints.points.dense(), constraints.root), None
        return BatchGP(
            kernel, torch.zeros_like(variance), trend, self.known and FunctionMean(self.known.mean)
        )

    def _own(self, values: Values) -> Values:
        return {name.removeprefix(self._prefix): values[name] for name in self.parameters}

    def _hyperparameters(self, own: Values) -> dict[str, Tensor]:
        variance = own["discrepancy_variance"]
        if self._family is not None:
            return named_hyperparameters(self._family, variance, own["discrepancy_roughness"])
        sampled = {n: own[f"discrepancy/{n}"].unflatten(-1, shape) for n, shape in self._sampled.items()}
        return {VARIANCE: variance} | sampled


def summed_at_draws(biases: Sequence[Bias], values: Values, response: Response) -> BatchGP:
    """Returns one GPyTorch model of several biases, each for its own outputs."""
    gps = [bias.at_draws(values, response) for bias in biases]
    if len(gps) == 1 and biases[0].mask.all():
        return gps[0]
    kernels = []
    for bias, gp in zip(biases, gps, strict=True):
        kernels.append(ScaleKernel(gp.covar_module, None, positive(), batch_shape=gp.nugget.shape))
        kernels[-1].raw_outputscale.data = bias.mask.log().expand_as(gp.nugget)
    known = known_bias(biases)
    return BatchGP(AdditiveKernel(*kernels), gps[0].nugget, None, known and FunctionMean(known.mean))


def known_bias(biases: Sequence[Bias]) -> Known | None:
    """Returns the sum of their known means, if any has one."""
    if not (known := [bias.known for bias in biases if bias.known is not None]):
        return None
    return replace(known[0], mean=lambda points: reduce(torch.add, (each.mean(points) for each in known)))


def orthogonal_to(process: Process, sites: Points, directions: Tensor) -> Process:
    """Returns δ given that Σ_i directions[j, i] δ(sites[i]) = 0 for each j (Plumlee 2017)."""
    directions = directions * (directions.square().sum(-1, keepdim=True) + 1e-24).rsqrt()
    located = process.locate(sites)
    covariance = process.covariance(located, located)
    constrained = outer(
        outer(directions, covariance.expand(*covariance.shape[:-2], *[sites.count] * 2)), directions
    )
    # Constraints repeat each other when parameters are confounded, or outnumber the sites.
    # The slack has a cap, or a long record could buy its way out of them with a huge bias.
    jitter = 1e-9 * process.kernel.diagonal(sites).mean(-1).clamp(max=1) + 1e-14
    root = inverse_root(add_diagonal(constrained, jitter)) @ directions
    return replace(process, conditioning=Conditioning(sites, root, located.terms))


def _fixed(parameter: Parameter) -> Parameter:
    """Fixes a parameter of an output that lacks this bias.

    Its process is masked, so any valid value will do.
    """
    middle = (
        0.0
        if parameter.prior is None
        else float(parameter.prior.value(torch.zeros((), dtype=torch.float64, device="cpu")))
    )
    return Parameter(offset=parameter.offset + parameter.scale * middle, block=parameter.block)


def _known_mean(spec: Specification, form: BiasForm, like: Tensor) -> Known | None:
    """Returns the prior mean of δ, where the user gave it as numbers or as a function."""
    given, what = form.options.mean, "The discrepancy's mean"
    if isinstance(given, str) or (not callable(given) and given == 0):
        return None
    places = like.new_tensor(list(map(spec.outputs.index, form.outputs))).long()
    if callable(given):
        sites = spec.scaling_of(spec.sites)
        sample = sites.scale(spec.sample(spec.sites))
        function = ArrayFunction.probe(
            partial(_without_record, given),
            spec.sites,
            form.outputs,
            sites,
            sample,
            what,
            spec.reading.categories,
        )
        physical: Callable[..., Tensor] = function
    else:
        numbers = like.new_tensor([checks.by_output(given, form.outputs, what, 0.0)])
        physical = partial(_constant, numbers)
    return Known(partial(_standardised, physical, places, spec), torch.zeros_like(like))


def _without_record(function: Callable[..., Any], /, **sites: Any) -> Any:
    return function(**{name: each for name, each in sites.items() if name != RECORD})


def _constant(values: Tensor, *blocks: Tensor) -> Tensor:
    return values


def _standardised(
    physical: Callable[..., Tensor], places: Tensor, spec: Specification, points: Points
) -> Tensor:
    values = physical(*points.blocks)
    every = values.new_zeros(*values.shape[:-1], len(spec.outputs)).index_copy(-1, places, values)
    return spec.output_scaling.scale_difference(every).mT
