"""The first factor of the cut: p(θ_c, φ_δ | y_s, y_r). No goal appears here."""

from torch import Tensor

from dcto_torch.inference.density import GRADIENT_COST, Density, chunk_size
from dcto_torch.inference.parameters import Values
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.hierarchy import GroupHierarchy
from dcto_torch.models.reality import Reality
from dcto_torch.models.scouting import LeastSquaresScout


def log_likelihood(reality: Reality, values: Values) -> Tensor:
    measured = Conditional(reality, values).log_likelihood()
    return measured + reality.run_log_likelihood(values) if reality.full else measured


def calibration_density(reality: Reality) -> Density:
    def log_posterior(coordinates: Tensor) -> Tensor:
        values, log_prior = reality.parameters.unpack(coordinates)
        return log_prior + log_likelihood(reality, values)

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
    worthwhile = moving and (reality.costly_covariance or reality.costly_drift)
    return Density(
        log_posterior,
        reality.parameters.dimensions,
        chains_at_once(reality),
        simplify if worthwhile else None,
        _gradient_cost(reality),
        LeastSquaresScout(reality) if scouted else None,
    )


def chains_at_once(reality: Reality) -> int:
    observations = reality.observations
    if observations is None:
        return chunk_size(reality.footprint(0))
    if reality.grouping is not None:
        layout = reality.grouping.rows
        own = layout.anchors.shape[-1] * reality.grouping.prior.has_process
        emulated = reality.belief.footprint(len(layout.sites) + 2 * own * layout.count) // 4
        shared = 0 if reality.spec.is_exact else reality.footprint(len(observations.anchors))
        return chunk_size(observations.values.numel() * (3 + own) + emulated + shared)
    if reality.spec.is_exact:
        # Each column is a temporary of its own, so one at a time must fit the cache.
        return chunk_size(observations.values.numel(), 8)
    is_collapsed = observations.exact and observations.neighbours is None and observations.shape is None
    rows = 0 if is_collapsed else observations.values.numel()
    # A large root is read from memory once for each piece, so there the pieces must be long enough to repay
    # it.
    least = 8 if reality.full or len(observations.anchors) > 8 else 24
    return chunk_size(reality.footprint(len(observations.anchors)) + rows, least)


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
