"""Draws sample paths by the Nyström method, from a Gaussian process whose spectrum is not known.

The function is drawn exactly at some support points Z, and extended by its conditional mean. The variance
that Z leaves unexplained is added back, as an independent smooth function of that size:

    f(x) = m(x) + φ(x)ᵀ ε + √(C(x, x) - φ(x)ᵀ φ(x)) g(x),    φ(x) = L⁻¹ C(Z, x),    L Lᵀ = C(Z, Z).

So the variance is right everywhere, and so is each covariance with a support point. Only the correlation of
what is left between other points is g's, and not the source's own.
"""

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, inverse_root, outer, times
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.gp.families import PowerExponential
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.source import Source

# g is alike over about a third of each range.
_RESIDUAL_ROUGHNESS, _RESIDUAL_FEATURES = 5.0, 16
# Shares of the largest variance. A covariance that comes from a subtraction can have lost half its digits.
_JITTERS = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)


def nystrom_paths(source: Source, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
    at_support = source.locate(support)
    root = _jittered_root(source.covariance(at_support, at_support))
    outputs = root.shape[-3]
    standard = normal((draws, outputs, root.shape[-1]), generator)
    roughness = root.new_full((outputs, support.dimensions), _RESIDUAL_ROUGHNESS)
    residual = FactoredCovariance(PowerExponential(), root.new_ones(outputs), roughness).fourier_paths(
        draws, _RESIDUAL_FEATURES, generator
    )

    def path(points: Points) -> Tensor:
        here = source.locate(points)
        features = outer(source.covariance(here, at_support), root)
        left = (source.variance(here) - features.square().sum(-1)).clamp(min=1e-30)
        return here.mean + times(features, standard) + left.sqrt() * residual(points)

    return path


def _jittered_root(covariance: Tensor) -> Tensor:
    """Returns L⁻¹, with the least of the jitters that each matrix needs. It is zero where none will do."""
    size = covariance.diagonal(dim1=-2, dim2=-1).amax(-1).clamp(min=1e-30)
    root = torch.full_like(covariance, torch.nan)
    for jitter in _JITTERS:
        if not (failed := root[..., 0, 0].isnan()).any():
            break
        root[failed] = inverse_root(add_diagonal(covariance[failed], jitter * size[failed]))
    return root.nan_to_num(0.0)
