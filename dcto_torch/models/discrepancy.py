"""The discrepancy δ: what is known of it beforehand, and the GP for the rest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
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
)
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.modulated import Amplitudes, ModulatedCovariance, ModulatedKernel
from dcto_torch.gp.modules import hyperparameters_of, raw_parameters, unconstrained, with_parameters
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Conditioning, Process
from dcto_torch.gp.source import Known
from dcto_torch.gp.trend import Trend
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.kernel_priors import sampled_hyperparameters, title_of
from dcto_torch.models.parameters import discrepancy_roughness, discrepancy_sizes
from dcto_torch.problem import checks
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.options import MEANS
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.specification import Specification

# In output standard deviations: a learned trend may be as large as the simulator's own variation.
_TREND_SD = 1.0
# A discrepancy is broad and loosely pinned down, so few frequencies describe it well.
_FOURIER_FEATURES = 48


class DiscrepancyPrior:
    """The GPyTorch model of δ, and which of its hyperparameters are sampled: the `groups`.

    `expected` says which outputs may be biased at all. `held` names the hyperparameters of a user's kernel
    that have no prior, and so stay as they were given.
    """

    def __init__(self, spec: Specification, expected: Sequence[bool], device: torch.device) -> None:
        options, ones = spec.discrepancy, torch.ones(len(spec.outputs), dtype=torch.float64, device=device)
        self.known = _known_mean(spec, ones)
        self.groups = discrepancy_sizes(spec, expected)
        self._family, columns = None, spec.columns(spec.sites)
        self._sampled: dict[str, torch.Size] = {}
        self.held: list[str] = []
        if isinstance(options.kernel, str):
            self._family = family_named(options.kernel, options.power)
            kernel = named_kernel(self._family, ones, ones.new_ones(len(ones), len(columns)))
            self.groups["discrepancy_roughness"] = discrepancy_roughness(spec, expected)
        else:
            kernel = adopted_kernel(options.kernel, columns, ones, "The discrepancy's kernel")
            if not kernel.raw_outputscale.requires_grad:
                self.groups["discrepancy_variance"] = [Parameter(offset=1.0)] * len(ones)
            shapes = {name: value.shape for name, value in hyperparameters_of(kernel).items()}
            for name, group in sampled_hyperparameters(kernel, spec).items():
                self.groups[f"discrepancy/{name}"], self._sampled[name] = group, shapes[name]
            self.held = [title_of(name, shapes) for name in shapes if name not in (VARIANCE, *self._sampled)]
        is_learned = isinstance(options.mean, str) and options.mean in MEANS
        trend = Trend(MEANS.index(str(options.mean)), _TREND_SD) if is_learned else None
        self.gp = BatchGP(kernel, torch.zeros_like(ones), trend)
        self._process = replace(
            self.gp.prior(len(columns)), nugget=torch.zeros_like(ones), features=_FOURIER_FEATURES
        )

    def process(self, values: Values, amplitudes: Amplitudes | None) -> Process:
        """δ less its `known` mean, for each set of `values`. Any `amplitudes` take the variance's place."""
        hyperparameters = self._hyperparameters(values)
        if amplitudes is None:
            return replace(self._process, kernel=self._process.kernel.at(hyperparameters))
        del hyperparameters[VARIANCE]
        kernel = ModulatedCovariance(self._process.kernel.at(hyperparameters), amplitudes)
        return replace(self._process, kernel=kernel)

    def at_draws(self, values: Values, process: Process) -> BatchGP:
        """The `process` with a batch of draws by outputs, the known mean, and any orthogonality."""
        prior, variance = self.gp.kernel, values["discrepancy_variance"]
        raw = raw_parameters(prior) | {
            name: unconstrained(prior, name, value) for name, value in self._hyperparameters(values).items()
        }
        raw = {name: raw[name].expand(len(variance), *each.shape) for name, each in prior.named_parameters()}
        kernel, trend = with_parameters(prior, raw, variance.shape), self.gp.trend
        if isinstance(process.kernel, ModulatedCovariance):
            kernel = ModulatedKernel(kernel, process.kernel.amplitudes)
        if (constraints := process.conditioning) is not None:
            whole = kernel if trend is None else kernel + TrendKernel(trend)
            kernel, trend = ConstrainedKernel(whole, constraints.points.dense(), constraints.root), None
        return BatchGP(
            kernel, torch.zeros_like(variance), trend, self.known and FunctionMean(self.known.mean)
        )

    def _hyperparameters(self, values: Values) -> dict[str, Tensor]:
        variance = values["discrepancy_variance"]
        if self._family is not None:
            return named_hyperparameters(self._family, variance, values["discrepancy_roughness"])
        sampled = {n: values[f"discrepancy/{n}"].unflatten(-1, shape) for n, shape in self._sampled.items()}
        return {VARIANCE: variance} | sampled


def orthogonal_to(process: Process, sites: Points, directions: Tensor) -> Process:
    """δ given that Σ_i directions[j, i] δ(sites[i]) = 0 for each j (Plumlee 2017)."""
    directions = directions * (directions.square().sum(-1, keepdim=True) + 1e-24).rsqrt()
    located = process.locate(sites)
    covariance = process.covariance(located, located)
    constrained = outer(
        outer(directions, covariance.expand(*covariance.shape[:-2], *[sites.count] * 2)), directions
    )
    # Constraints repeat each other when parameters are confounded, or outnumber the sites.
    jitter = 1e-9 * process.kernel.diagonal(sites).mean(-1) + 1e-14
    root = inverse_root(add_diagonal(constrained, jitter)) @ directions
    return replace(process, conditioning=Conditioning(sites, root, located.terms))


def _known_mean(spec: Specification, like: Tensor) -> Known | None:
    """The prior mean of δ, where the user gave it as numbers or as a function."""
    given, scaling = spec.discrepancy.mean, spec.output_scaling
    if isinstance(given, str) or (not callable(given) and given == 0):
        return None
    if not callable(given):
        numbers = like.new_tensor(checks.by_output(given, spec.outputs, "The discrepancy's mean", 0.0))
        return Known(partial(_constant, scaling.scale_difference(numbers)), torch.zeros_like(like))
    sites = spec.scaling_of(spec.sites)
    sample = sites.scale(spec.sample(spec.sites))
    what, categories = "The discrepancy's mean", spec.reading.categories
    function = ArrayFunction.probe(given, spec.sites, spec.outputs, sites, sample, what, categories)
    return Known(partial(_standardised, function, scaling), torch.zeros_like(like))


def _constant(values: Tensor, points: Points) -> Tensor:
    return values.unsqueeze(-1)


def _standardised(function: ArrayFunction, scaling: Scaling, points: Points) -> Tensor:
    return scaling.scale_difference(function(*points.blocks)).mT
