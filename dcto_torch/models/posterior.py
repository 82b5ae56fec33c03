"""The first factor of the cut: p(θ_c, φ_δ | y_s, y_r). No goal appears here."""

import math
from functools import partial

import torch
from torch import Tensor

from dcto_torch.gp.sizing import chunk_size, repaying_size
from dcto_torch.inference.density import GRADIENT_COST, Density
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.inference.partition import Partition
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.hierarchy import GroupHierarchy
from dcto_torch.models.least_squares import LeastSquaresSearch
from dcto_torch.models.robust import MODEL, Rescaling
from dcto_torch.models.scanning import MOST_SCANNED, wells

# The factor on the simulator below which it explains next to nothing.
_NO_USE = 0.2


def log_likelihood(compiled: CompiledModel, values: Values) -> Tensor:
    measured = Conditional(compiled, values).log_likelihood()
    return measured + compiled.run_log_likelihood(values) if compiled.full else measured


def by_bias_model(compiled: CompiledModel, sampled: Values) -> Tensor:
    """The log of prior times likelihood, `models x draws x outputs`."""
    models = compiled.bias_models
    assert models is not None
    terms = Conditional(compiled, models.under_each(sampled)).log_likelihoods()
    log_priors = models.log_priors.reshape(len(terms), *[1] * (terms.dim() - 2), -1)
    return terms.nan_to_num(-math.inf, -math.inf, -math.inf) + log_priors


def sampled_log_likelihood(compiled: CompiledModel, sampled: Values) -> Tensor:
    """Of values as the sampler has them, before any bias model is picked."""
    if compiled.bias_models is None:
        return log_likelihood(compiled, sampled)
    return by_bias_model(compiled, sampled).logsumexp(0).sum(-1)


def with_bias_models(compiled: CompiledModel, sampled: Values) -> Values:
    """Each draw with its own, picked by their likelihoods."""
    if compiled.bias_models is None:
        return sampled
    size = chunk_size(work_of(compiled), compiled.device, 8)
    with torch.no_grad():
        pieces = (select(sampled, slice(i, i + size)) for i in range(0, count_of(sampled), size))
        shares = torch.cat([by_bias_model(compiled, piece) for piece in pieces], 1).softmax(0)
    places = (shares.cumsum(0)[:-1] < torch.special.ndtr(sampled[MODEL])).sum(0)
    return compiled.bias_models.under(places.to(shares), sampled)


def chances_of_ignoring(conditional: Conditional) -> Tensor:
    """By output, the probability that ρ is about zero or below it, in whichever bias model."""
    place, source = next(
        (i, p.source) for i, p in enumerate(conditional.parts) if isinstance(p.source, Rescaling)
    )
    mean, variance = (each[..., :1] for each in conditional.coefficients(place))
    gain, sd = 1 + source.change + source.change_sd * mean, source.change_sd * variance.clamp(min=0).sqrt()
    return torch.special.ndtr((_NO_USE - gain) / (sd + 1e-12)).mean((0, -1))


def values_at(compiled: CompiledModel, coordinates: Tensor) -> Values:
    """The draws that `... x parameters` coordinates stand for."""
    values = with_bias_models(compiled, compiled.parameters.unpack(coordinates.flatten(0, -2))[0])
    return {name: each.unflatten(0, coordinates.shape[:-1]) for name, each in values.items()}


def calibration_density(compiled: CompiledModel) -> Density:
    def log_posterior(coordinates: Tensor) -> Tensor:
        values, log_prior = compiled.parameters.unpack(coordinates)
        return log_prior + sampled_log_likelihood(compiled, values)

    def simplify(positions: Tensor) -> Density:
        return calibration_density(compiled.with_frozen_emulator(compiled.parameters.unpack(positions)[0]))

    if compiled.grouping is not None:
        return Density(
            log_posterior,
            compiled.parameters.dimensions,
            work=work_of(compiled),
            hierarchy=GroupHierarchy(compiled, calibration_density),
        )
    moving = compiled.observations is not None and bool(compiled.spec.calibration) and not compiled.full
    constants = bool(compiled.parameters.mask("calibration").any()) and not compiled.fields
    scouted = moving and constants and compiled.spec.is_exact
    # Beside a bias, an emulator is too smooth to hide a mode. With none, it can where its runs crowd.
    can_hide = (compiled.spec.runs is None and compiled.spec.model is None) or not compiled.spec.biased
    are_few = compiled.parameters.mask("calibration").sum() <= MOST_SCANNED
    is_scanned = moving and constants and can_hide and are_few
    worthwhile = moving and (compiled.costly_covariance or compiled.costly_drift)
    return Density(
        log_posterior,
        compiled.parameters.dimensions,
        work=work_of(compiled),
        simplify=simplify if worthwhile else None,
        gradient_cost=_gradient_cost(compiled),
        least_squares=LeastSquaresSearch(compiled) if scouted else None,
        partition=_by_output(compiled),
        least_piece=_least_piece(compiled),
        scan=partial(wells, compiled) if is_scanned else None,
    )


def _by_output(compiled: CompiledModel) -> Partition | None:
    """Given θ_c, each output has a bias and a noise of its own, and a likelihood of its own."""
    space, count = compiled.parameters, len(compiled.spec.outputs)
    if count == 1 or compiled.observations is None or compiled.full or compiled.spec.is_exact:
        return None
    shared = [name for name in space.groups if name.startswith(("calibration", "field/"))]
    owners, like = space.owners(shared, count), compiled.typical_noise
    owned = like.new_tensor([[owner == k for k in range(count)] for owner in owners]).reshape(-1, count)
    partition = Partition.of(owners, count, partial(_terms, compiled, shared, owned), like)
    return partition if partition.blocks.numel() else None


def _terms(compiled: CompiledModel, shared: list[str], owned: Tensor, coordinates: Tensor) -> Tensor:
    values, log_prior = compiled.parameters.unpack(coordinates)
    values |= {name: values[name][0] for name in shared}
    if compiled.bias_models is None:
        each = Conditional(compiled, values).log_likelihoods()
    else:
        each = by_bias_model(compiled, values).logsumexp(0)
    own = compiled.parameters.log_priors(coordinates).nan_to_num() @ owned
    return each + own + (log_prior - own.sum(-1))[0].unsqueeze(-1) / owned.shape[1]


def work_of(compiled: CompiledModel) -> int:
    """About how many numbers the evaluation of one point holds."""
    observations = compiled.observations
    if observations is None:
        return compiled.footprint(0)
    if compiled.grouping is not None:
        layout = compiled.grouping.rows
        own = layout.inducing.shape[-1] * compiled.grouping.prior.has_process
        emulated = compiled.simulator_model.footprint(len(layout.sites) + 2 * own * layout.count) // 4
        shared = 0 if compiled.spec.is_exact else compiled.footprint(len(observations.inducing))
        return observations.values.numel() * (3 + own) + emulated + shared
    if compiled.spec.is_exact:
        # Each column is a temporary of its own, so one at a time must fit the cache.
        return observations.values.numel()
    is_collapsed = observations.exact and observations.neighbours is None and observations.shape is None
    rows = 0 if is_collapsed else observations.values.numel()
    return compiled.footprint(len(observations.inducing)) + rows


def _least_piece(compiled: CompiledModel) -> int:
    if (seen := compiled.observations) is None or compiled.spec.is_exact:
        return 8
    numbers = compiled.footprint(len(seen.inducing)) + seen.values.numel()
    return repaying_size(numbers, compiled.device)


def log_unit_jacobian(compiled: CompiledModel) -> float:
    """What to add to a log density of the standardised measurements, for that of the physical ones."""
    if compiled.observations is None:
        return 0.0
    spec, observations = compiled.spec, compiled.observations
    slopes = spec.output_scaling.slope(spec.output_scaling.unscale(observations.values.T)).T
    # A censored cell has a probability, which has no units.
    has_density = (
        observations.observed
        if observations.shape is None
        else observations.observed & (observations.shape.sides == 0)
    )
    return float(slopes[has_density].log().sum())


def _gradient_cost(compiled: CompiledModel) -> float:
    """A function that cannot give gradients is called once more for each calibration parameter."""
    function = compiled.spec.simulator
    return GRADIENT_COST + len(compiled.spec.calibration) * (
        function is not None and function.style != "torch"
    )
