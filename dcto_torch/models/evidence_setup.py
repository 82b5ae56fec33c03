"""Turn a problem's measurements into `Evidence`."""

import numpy as np
import torch
from torch import Tensor

from dcto_torch.models.evidence import Evidence
from dcto_torch.models.kernels import Points
from dcto_torch.models.measurement_errors import Correlated, Independent, find_neighbours
from dcto_torch.models.pivots import pivoted_cholesky
from dcto_torch.models.series import SeriesLayout
from dcto_torch.models.tensors import input_tensor, output_tensor
from dcto_torch.problem.problem import Problem

MOST_EXACT_SITES = 400
# Errors that are correlated in time make every step redo the reduction, so it must stay smaller.
_MOST_EXACT_TIMES = 100
_MOST_ANCHORS = 160
LEAST_NOISE_VARIANCE = 1e-10


def has_memory(problem: Problem) -> bool:
    """Whether the measurement errors are autocorrelated, by an amount to be learned."""
    return problem._series is not None and all(noise.covariance is None for noise in problem._noise)


def gather_evidence(
    problem: Problem, nugget: Tensor, layout: SeriesLayout | None, device: torch.device
) -> Evidence | None:
    """`nugget` is the emulator's, and `layout` its basis if the runs are series."""
    if problem.measurements is None:
        return None
    rows = input_tensor(problem, problem.measurements, problem._sites, device)
    values = output_tensor(problem, problem.measurements, device)
    if rows.shape[-1]:
        sites, site_of_row = rows.unique(dim=0, return_inverse=True)
    else:
        sites, site_of_row = rows[:1], torch.zeros(len(rows), dtype=torch.long, device=device)
    time = None if problem._series is None else problem._sites.index(problem._series)
    if len(sites) <= (_MOST_EXACT_TIMES if has_memory(problem) else MOST_EXACT_SITES):
        anchors, extra = sites, torch.zeros_like(nugget)
        interpolation = torch.nn.functional.one_hot(site_of_row).to(values)
    else:
        # The nugget differs from site to site, which interpolation cannot carry, so it joins the noise.
        (anchors, weights), extra = _interpolate(sites, time, layout), nugget
        interpolation = weights[site_of_row]
    observed = values.isfinite()
    neighbours = find_neighbours(rows, observed, time) if time is not None and has_memory(problem) else None
    errors = _errors(problem, observed, extra)
    return Evidence(sites, site_of_row, anchors, interpolation, values.nan_to_num(0.0), errors, neighbours)


def _errors(problem: Problem, observed: Tensor, extra: Tensor) -> Independent | Correlated:
    """Σ on standardised outputs. Where the noise is learned it is the identity, and the factor is sampled."""
    variances, widths = extra.new_ones(observed.shape), problem._output_scaling.width
    for index, noise in enumerate(problem._noise):
        if noise.sd is not None:
            sd = extra.new_tensor(noise.sd if noise.by_row is None else noise.by_row) / widths[index]
            variances[index] = (sd.square() + extra[index]).clamp(min=LEAST_NOISE_VARIANCE)
    independent = Independent(observed / variances)
    if all(noise.covariance is None for noise in problem._noise):
        return independent
    precision = torch.diag_embed(independent.diagonal)
    for index, noise in enumerate(problem._noise):
        if noise.covariance is not None:
            seen = np.flatnonzero(observed[index].cpu().numpy())
            matrix = noise.covariance[np.ix_(seen, seen)] / widths[index] ** 2
            matrix = extra.new_tensor((matrix + matrix.T) / 2 + float(extra[index]) * np.eye(len(seen)))
            place = observed[index].nonzero()
            precision[index, place, place.T] = torch.cholesky_inverse(torch.linalg.cholesky(matrix))
    return Correlated(precision)


def _interpolate(sites: Tensor, time: int | None, layout: SeriesLayout | None) -> tuple[Tensor, Tensor]:
    """Anchors, and weights that interpolate from them under the roughest Gaussian kernel that they can carry.

    The basis of a series emulator joins that kernel, so its errors are carried however spiky they are.
    """
    roughness = sites.new_full(sites.shape[-1:], 64.0)
    if time is not None:
        roughness[time] = 400.0
    features = sites.new_zeros(len(sites), 0)
    if layout is not None:
        features = layout.at(Points.of(sites))[1].sum(0)
        features = features / features.abs().amax(0).clamp(min=1e-300)
    others = (torch.arange(sites.shape[-1], device=sites.device) != (-1 if time is None else time)).to(sites)

    def column(index: int) -> Tensor:
        squares = (sites - sites[index]).square()
        basis = features @ features[index] * torch.exp(-squares @ (roughness * others))
        return torch.exp(-squares @ roughness) + basis

    for _ in range(16):
        chosen, factor, left = pivoted_cholesky(column, 1 + features.square().sum(-1), _MOST_ANCHORS, 1e-5)
        if left < 1e-3:
            break
        roughness /= 2
    return sites[chosen], torch.linalg.solve_triangular(
        factor[chosen].tril(), factor, upper=False, left=False
    )
