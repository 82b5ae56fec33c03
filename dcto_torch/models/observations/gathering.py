"""Turn a problem's measurements into `Observations`."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import add_diagonal
from dcto_torch.gp.pivots import pivoted_cholesky
from dcto_torch.gp.points import Points
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.observations.counts import CountLaw
from dcto_torch.models.observations.noise import Correlated, Independent, find_neighbours
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.observations.tilting import Shape
from dcto_torch.problem.specification import Specification

# A step costs the cube of the sites: about 20 ms at 300 (`benchmarks.scale`).
MOST_EXACT_SITES = 400
# Errors that are correlated in time make every step redo the reduction, so it must stay smaller.
_MOST_EXACT_TIMES = 100
# With these, 2,000 measurements cost less than 300 exact ones (`benchmarks.scale`).
_MOST_INDUCING = 160
# With groups, the values at the inducing points are sampled. These many are for one output, and for all
# together.
_MOST_SAMPLED_INDUCING, _MOST_SAMPLED_VALUES, _FEWEST_SAMPLED_INDUCING = 48, 192, 12
# Of the recorded settings' variance: the least that is taken to be the true ones'.
_LEAST_TRUE_SHARE = 0.25


def least_noise_variance(spec: Specification, output: str) -> float:
    """Returns the floor on the noise variance, on the models' scale.

    A GP's Cholesky factor needs a higher floor than a sum of squares does.

    A noise that is learned is no less than the error of rounding to the gauge's step.
    """
    noise = spec.noise[spec.outputs.index(output)]
    rounding = spec.scale_of(output).scale_variance(noise.step**2 / 12) * (noise.sd is None)
    return rounding + (1e-14 if spec.is_exact else 1e-10) * spec.scaled_spread(output) ** 2


def gather_observations(
    spec: Specification, nugget: Tensor, basis: Basis | None, device: torch.device
) -> Observations | None:
    """Collects the measurements as tensors, and chooses their inducing points.

    `nugget` is the emulator's, and `basis` its own if the runs are series.
    """
    if spec.measurements is None:
        return None
    rows = true_sites(spec, device)[0]
    values = spec.output_tensor(spec.measurements, device)
    if rows.shape[-1]:
        sites, site_of_row = rows.unique(dim=0, return_inverse=True)
    else:
        sites, site_of_row = rows[:1], torch.zeros(len(rows), dtype=torch.long, device=device)
    time = None if spec.series is None else spec.column_of(spec.series)
    most, most_exact = _MOST_INDUCING, _MOST_EXACT_TIMES if spec.has_memory else MOST_EXACT_SITES
    if spec.groups_differ:
        most = most_exact = min(
            max(_MOST_SAMPLED_VALUES // len(spec.outputs), _FEWEST_SAMPLED_INDUCING), _MOST_SAMPLED_INDUCING
        )
    if len(sites) <= most_exact:
        inducing, extra = sites, torch.zeros_like(nugget)
        interpolation = torch.nn.functional.one_hot(site_of_row).to(values)
    else:
        # The nugget differs from site to site, which interpolation cannot carry, so it joins the noise.
        chosen, weights = interpolated(sites, time, basis, most)
        inducing, interpolation, extra = sites[chosen], weights[site_of_row], nugget
    observed = values.isfinite()
    neighbours = None
    if time is not None and spec.has_memory:
        # One group's errors do not run on into another's.
        series = torch.cat([rows, members_of_rows(spec, device).T], -1)
        neighbours = find_neighbours(series, observed, time)
    errors = _errors(spec, observed, extra)
    return Observations(
        sites,
        site_of_row,
        inducing,
        interpolation,
        values.nan_to_num(0.0),
        errors,
        neighbours,
        _shape(spec, values),
    )


def true_sites(spec: Specification, device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns the mean and the sd of each measurement's true settings, unit-scaled.

    Errors spread the recorded values more widely than the true ones, which would flatten every slope. So
    each is drawn back towards their mean, by regression calibration (Carroll and others 2006).
    """
    assert spec.measurements is not None
    rows = spec.measurements
    sites = spec.input_tensor(rows, spec.sites, device)
    sds = torch.zeros_like(sites)
    for name, stated in spec.site_errors.items():
        recorded, physical = sites[:, spec.column_of(name)], sites.new_tensor(rows[name].to_numpy())
        errors = sites.new_tensor(rows[stated].to_numpy() if isinstance(stated, str) else stated)
        errors, spread = (errors * spec.scale_of(name).slope(physical)).square(), recorded.var(correction=0)
        true = (spread - errors.mean()).maximum(_LEAST_TRUE_SHARE * spread)
        kept = true / (true + errors) if spread > 0 else torch.ones_like(errors)
        sds[:, spec.column_of(name)] = (kept * errors).sqrt()
        recorded.copy_(torch.lerp(recorded.mean(), recorded, kept))
    return sites, sds


def count_laws(spec: Specification, rows: pd.DataFrame, device: torch.device) -> dict[int, CountLaw]:
    """Returns the law of each output that is a count, by its place, with the trials of those `rows`."""
    laws = {}
    for k, (name, counts) in enumerate(zip(spec.outputs, (each.counts for each in spec.noise), strict=True)):
        if counts is None:
            continue
        trials = None
        if isinstance(counts.trials, str) and counts.trials not in rows:
            raise InputError(
                f'A count of "{name}" depends on its trials. Give them in a column "{counts.trials}".'
            )
        if counts.trials is not None:
            each = rows[counts.trials].fillna(1.0) if isinstance(counts.trials, str) else [counts.trials]
            trials = torch.tensor(list(each), dtype=torch.float64, device=device)
        laws[k] = CountLaw(spec.scale_of(name), trials, counts.dispersion != 0)
    return laws


def members_of_rows(spec: Specification, device: torch.device) -> Tensor:
    """Returns the place of each measurement's group among the members of each level, `levels x rows`."""
    assert spec.measurements is not None
    return torch.tensor(spec.nesting.places(spec.measurements).T.copy(), device=device)


def _shape(spec: Specification, values: Tensor) -> Shape | None:
    if spec.has_gaussian_noise:
        return None
    sides = (
        torch.zeros_like(values)
        if spec.censoring is None
        else values.new_tensor(spec.censoring.to_numpy(float).T)
    )
    student, relative = values.new_tensor([(each.is_student, each.is_relative) for each in spec.noise]).T > 0
    zero = values.new_tensor([[spec.scale_of(name).zero] for name in spec.outputs])
    assert spec.measurements is not None
    laws = count_laws(spec, spec.measurements, values.device)
    counted = values.new_tensor([k in laws for k in range(len(values))]) > 0
    return Shape(sides, student, relative, zero, bool(student.any()), bool(sides.any()), counted, laws)


def _errors(spec: Specification, observed: Tensor, extra: Tensor) -> Independent | Correlated:
    """Returns Σ on standardised outputs.

    Where the noise is learned it is the identity, and the factor is sampled.
    """
    variances, scales = extra.new_ones(observed.shape), [spec.scale_of(name) for name in spec.outputs]
    for index, noise in enumerate(spec.noise):
        if noise.sd is not None:
            sd = scales[index].scale_difference(
                extra.new_tensor(noise.sd if noise.by_row is None else noise.by_row)
            )
            variances[index] = (sd.square() + extra[index]).clamp(
                min=least_noise_variance(spec, spec.outputs[index])
            )
    independent = Independent(observed / variances)
    if all(noise.covariance is None for noise in spec.noise):
        return independent
    precision = torch.diag_embed(independent.diagonal)
    for index, noise in enumerate(spec.noise):
        if noise.covariance is not None:
            seen = np.flatnonzero(observed[index].cpu().numpy())
            matrix = scales[index].scale_variance(extra.new_tensor(noise.covariance[np.ix_(seen, seen)]))
            matrix = add_diagonal((matrix + matrix.T) / 2, extra[index])
            place = observed[index].nonzero()
            precision[index, place, place.T] = torch.cholesky_inverse(torch.linalg.cholesky(matrix))
    return Correlated(precision)


def interpolated(
    sites: Tensor, time: int | None, basis: Basis | None, most: int, extents: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """Chooses inducing points among the sites, and returns every site's weights on them.

    The weights are those of the roughest Gaussian kernel that the points can carry.

    The basis of a series emulator joins that kernel, so its errors are carried however spiky they are.
    """
    roughness = sites.new_full(sites.shape[-1:], 64.0)
    if time is not None:
        roughness[time] = 400.0
    roughness = roughness / extents**2
    features = sites.new_zeros(len(sites), 0)
    if basis is not None:
        features = basis.at(Points.of(sites))[1].sum(0)
        features = features / features.abs().amax(0).clamp(min=1e-300)
    others = (torch.arange(sites.shape[-1], device=sites.device) != (-1 if time is None else time)).to(sites)

    def column(index: int) -> Tensor:
        squares = (sites - sites[index]).square()
        carried = features @ features[index] * torch.exp(-squares @ (roughness * others))
        return torch.exp(-squares @ roughness) + carried

    for _ in range(16):
        chosen, factor, left = pivoted_cholesky(column, 1 + features.square().sum(-1), most, 1e-5)
        if left < 1e-3:
            break
        roughness /= 2
    return chosen, torch.linalg.solve_triangular(factor[chosen].tril(), factor, upper=False, left=False)
