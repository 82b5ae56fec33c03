"""The discrepancy δ: what is known of it beforehand, and the GP for the rest."""

from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, inverse_root, outer
from dcto_torch.gp.factored import Kernel, family_named
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Anchors, Known, Process
from dcto_torch.gp.trend import Trend
from dcto_torch.inference.parameters import Values
from dcto_torch.problem import checks
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.options import MEANS, Discrepancy
from dcto_torch.problem.specification import Specification

# In output standard deviations: a learned trend may be as large as the simulator's own variation.
_TREND_SD = 1.0
# A discrepancy is broad and loosely pinned down, so few frequencies describe it well.
_FOURIER_FEATURES = 48


def known_bias(spec: Specification, device: torch.device) -> Known | None:
    """The prior mean of δ, where the user gave it as numbers or as a function."""
    given, scaling = spec.discrepancy.mean, spec.output_scaling
    if not spec.biased or isinstance(given, str) or (not callable(given) and given == 0):
        return None
    nugget = torch.zeros(len(spec.outputs), dtype=torch.float64, device=device)
    if not callable(given):
        numbers = checks.by_output(given, spec.outputs, "The discrepancy's mean", 0.0)
        constant = scaling.scale_difference(nugget.new_tensor(numbers)).unsqueeze(-1)
        return Known(lambda points: constant, nugget)
    sites = spec.scaling_of(spec.sites)
    sample = sites.scale(spec.sample(spec.sites))
    function = ArrayFunction.probe(given, spec.sites, spec.outputs, sites, sample, "The discrepancy's mean")
    return Known(lambda points: scaling.scale_difference(function(*points.blocks)).mT, nugget)


def discrepancy_process(options: Discrepancy, values: Values) -> Process:
    variance, roughness = values["discrepancy_variance"], values["discrepancy_roughness"]
    roughness = roughness.reshape(*variance.shape, roughness.shape[-1] // variance.shape[-1])
    trend = (
        Trend.named(options.mean, _TREND_SD)
        if isinstance(options.mean, str) and options.mean in MEANS
        else None
    )
    kernel = Kernel(family_named(options.kernel, options.power), variance, roughness)
    return Process(kernel, variance.new_zeros(variance.shape[-1]), trend, features=_FOURIER_FEATURES)


def orthogonal_to(process: Process, sites: Points, directions: Tensor) -> Process:
    """δ given that Σ_i directions[j, i] δ(sites[i]) = 0 for each j (Plumlee 2017)."""
    directions = directions * (directions.square().sum(-1, keepdim=True) + 1e-24).rsqrt()
    located = process.locate(sites)
    covariance = process.covariance(located, located)
    constrained = outer(
        outer(directions, covariance.expand(*covariance.shape[:-2], *[sites.count] * 2)), directions
    )
    # Constraints repeat each other when parameters are confounded, or outnumber the sites.
    root = inverse_root(add_diagonal(constrained, 1e-9 * process.kernel.variance + 1e-14)) @ directions
    return replace(process, anchors=Anchors(sites, root, located.terms))
