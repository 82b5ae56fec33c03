"""The first factor of the cut: p(θ_c, φ_δ | y_s, y_r). No goal appears here."""

import math
from functools import partial

import torch
from torch import Tensor

from dcto_torch.gp.sizing import chunk_size, repaying_size
from dcto_torch.inference.branches.tree import Tree
from dcto_torch.inference.density import GRADIENT_COST, Density
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.hierarchy import GroupHierarchy
from dcto_torch.models.reality import Reality
from dcto_torch.models.robust import MODEL, Rescaling
from dcto_torch.models.scanning import MOST_SCANNED, wells
from dcto_torch.models.scouting import LeastSquaresScout

# The factor on the simulator below which it explains next to nothing.
_NO_USE = 0.2


def log_likelihood(reality: Reality, values: Values) -> Tensor:
    measured = Conditional(reality, values).log_likelihood()
    return measured + reality.run_log_likelihood(values) if reality.full else measured


def by_bias_model(reality: Reality, sampled: Values) -> Tensor:
    """The log of prior times likelihood, `models x draws x outputs`."""
    models = reality.bias_models
    assert models is not None
    terms = Conditional(reality, models.under_each(sampled)).log_likelihoods()
    log_priors = models.log_priors.reshape(len(terms), *[1] * (terms.dim() - 2), -1)
    return terms.nan_to_num(-math.inf, -math.inf, -math.inf) + log_priors


def sampled_log_likelihood(reality: Reality, sampled: Values) -> Tensor:
    """Of values as the sampler has them, before any bias model is picked."""
    if reality.bias_models is None:
        return log_likelihood(reality, sampled)
    return by_bias_model(reality, sampled).logsumexp(0).sum(-1)


def with_bias_models(reality: Reality, sampled: Values) -> Values:
    """Each draw with its own, picked by their likelihoods."""
    if reality.bias_models is None:
        return sampled
    size = chains_at_once(reality)
    with torch.no_grad():
        pieces = (select(sampled, slice(i, i + size)) for i in range(0, count_of(sampled), size))
        shares = torch.cat([by_bias_model(reality, piece) for piece in pieces], 1).softmax(0)
    places = (shares.cumsum(0)[:-1] < torch.special.ndtr(sampled[MODEL])).sum(0)
    return reality.bias_models.under(places.to(shares), sampled)


def chances_of_ignoring(conditional: Conditional) -> Tensor:
    """By output, the probability that ρ is about zero or below it, in whichever bias model."""
    place, source = next(
        (i, p.source) for i, p in enumerate(conditional.parts) if isinstance(p.source, Rescaling)
    )
    mean, variance = (each[..., :1] for each in conditional.coefficients(place))
    gain, sd = 1 + source.change + source.change_sd * mean, source.change_sd * variance.clamp(min=0).sqrt()
    return torch.special.ndtr((_NO_USE - gain) / (sd + 1e-12)).mean((0, -1))


def values_at(reality: Reality, coordinates: Tensor) -> Values:
    """The draws that `... x parameters` coordinates stand for."""
    values = with_bias_models(reality, reality.parameters.unpack(coordinates.flatten(0, -2))[0])
    return {name: each.unflatten(0, coordinates.shape[:-1]) for name, each in values.items()}


def calibration_density(reality: Reality) -> Density:
    def log_posterior(coordinates: Tensor) -> Tensor:
        values, log_prior = reality.parameters.unpack(coordinates)
        return log_prior + sampled_log_likelihood(reality, values)

    def simplify(positions: Tensor) -> Density:
        return calibration_density(reality.with_frozen_emulator(reality.parameters.unpack(positions)[0]))

    if reality.grouping is not None:
        return Density(
            log_posterior,
            reality.parameters.dimensions,
            chains_at_once(reality),
            hierarchy=GroupHierarchy(reality, calibration_density),
        )
    moving = reality.observations is not None and bool(reality.spec.calibration) and not reality.full
    constants = bool(reality.parameters.mask("calibration").any()) and not reality.fields
    scouted = moving and constants and reality.spec.is_exact
    # Beside a bias, an emulator is too smooth to hide a mode. With none, it can where its runs crowd.
    can_hide = (reality.spec.runs is None and reality.spec.model is None) or not reality.spec.biased
    are_few = reality.parameters.mask("calibration").sum() <= MOST_SCANNED
    is_scanned = moving and constants and can_hide and are_few
    worthwhile = moving and (reality.costly_covariance or reality.costly_drift)
    return Density(
        log_posterior,
        reality.parameters.dimensions,
        chains_at_once(reality),
        simplify if worthwhile else None,
        _gradient_cost(reality),
        LeastSquaresScout(reality) if scouted else None,
        tree=_by_output(reality),
        least_piece=_least_piece(reality),
        scan=partial(wells, reality) if is_scanned else None,
    )


def _by_output(reality: Reality) -> Tree | None:
    """Given θ_c, each output has a bias and a noise of its own, and a likelihood of its own."""
    space, count = reality.parameters, len(reality.spec.outputs)
    if count == 1 or reality.observations is None or reality.full or reality.spec.is_exact:
        return None
    shared = [name for name in space.groups if name.startswith(("calibration", "field/"))]
    owners, like = space.owners(shared, count), reality.typical_noise
    owned = like.new_tensor([[owner == k for k in range(count)] for owner in owners]).reshape(-1, count)
    tree = Tree.of(owners, count, partial(_terms, reality, shared, owned), like)
    return tree if tree.branches.numel() else None


def _terms(reality: Reality, shared: list[str], owned: Tensor, coordinates: Tensor) -> Tensor:
    values, log_prior = reality.parameters.unpack(coordinates)
    values |= {name: values[name][0] for name in shared}
    if reality.bias_models is None:
        each = Conditional(reality, values).log_likelihoods()
    else:
        each = by_bias_model(reality, values).logsumexp(0)
    own = reality.parameters.log_priors(coordinates).nan_to_num() @ owned
    return each + own + (log_prior - own.sum(-1))[0].unsqueeze(-1) / owned.shape[1]


def chains_at_once(reality: Reality) -> int:
    observations, device = reality.observations, reality.device
    if observations is None:
        return chunk_size(reality.footprint(0), device)
    if reality.grouping is not None:
        layout = reality.grouping.rows
        own = layout.anchors.shape[-1] * reality.grouping.prior.has_process
        emulated = reality.belief.footprint(len(layout.sites) + 2 * own * layout.count) // 4
        shared = 0 if reality.spec.is_exact else reality.footprint(len(observations.anchors))
        return chunk_size(observations.values.numel() * (3 + own) + emulated + shared, device)
    if reality.spec.is_exact:
        # Each column is a temporary of its own, so one at a time must fit the cache.
        return chunk_size(observations.values.numel(), device, 8)
    is_collapsed = observations.exact and observations.neighbours is None and observations.shape is None
    rows = 0 if is_collapsed else observations.values.numel()
    # A large root is read from memory once for each piece, so there the pieces must be long enough to repay
    # it.
    least = 8 if reality.full or len(observations.anchors) > 8 else 24
    return chunk_size(reality.footprint(len(observations.anchors)) + rows, device, least)


def _least_piece(reality: Reality) -> int:
    if (seen := reality.observations) is None or reality.spec.is_exact:
        return 1
    numbers = reality.footprint(len(seen.anchors)) + seen.values.numel()
    return repaying_size(numbers, reality.device)


def log_unit_jacobian(reality: Reality) -> float:
    """What to add to a log density of the standardised measurements, for that of the physical ones."""
    if reality.observations is None:
        return 0.0
    spec, observations = reality.spec, reality.observations
    slopes = spec.output_scaling.slope(spec.output_scaling.unscale(observations.values.T)).T
    # A censored cell has a probability, which has no units.
    has_density = (
        observations.observed
        if observations.shape is None
        else observations.observed & (observations.shape.sides == 0)
    )
    return float(slopes[has_density].log().sum())


def _gradient_cost(reality: Reality) -> float:
    """A function that cannot give gradients is called once more for each calibration parameter."""
    function = reality.spec.simulator
    return GRADIENT_COST + len(reality.spec.calibration) * (
        function is not None and function.style != "torch"
    )
