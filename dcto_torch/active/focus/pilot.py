"""A pilot run: a small sample of the posterior under an emulator, split into modes, to place runs by.

Beside those modes it finds candidates: peaks that the posterior leaves out only because the emulator is
uncertain there. An accurate emulator makes a good fit far more probable than an uncertain one does, so the
first mode to be found would otherwise keep all the runs.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.algebra import identity_like, spread_between
from dcto_torch.gp.randomness import integers, normal
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.movers import LocalMoves
from dcto_torch.inference.mixture import Mixture, prior_mixture
from dcto_torch.inference.parameters import Values
from dcto_torch.inference.search.bfgs import bfgs, curvature
from dcto_torch.inference.settings import Settings
from dcto_torch.inference.smc.tempering import temper
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.density import calibration_density
from dcto_torch.models.emulator.focused import FocusedEmulator
from dcto_torch.models.fit import Fit

# Draws of the posterior and about a candidate: enough for a covariance and a 90% interval, and no more, since
# every wave takes them anew.
_PARTICLES, _CLOUD = 320, 96
# Where chains must do instead. Runs need only the posterior's extent, so these need not converge.
_ESS, _MOST_DRAWS = 50, 32
# Each mode costs a local GP and a share of every wave.
_MOST_PARTS, _MOST_CANDIDATES = 4, 2
# In log density: a dip that parts two modes, which draws of one mode hardly ever have between them.
_VALLEY = 4.0
NEGLIGIBLE_GAP = 6.0
"""A peak this far below the posterior's, in log density, has a four-hundredth of its height."""
# Searches for candidates, each from the best of so many draws from the prior.
_SEARCHES, _TRIES = 32, 16


@dataclass(frozen=True)
class Mode:
    """Draws of the sampler's coordinates, with the best first. A candidate has no `share` of the posterior.

    Its `gap` is how far its peak lies below the posterior's, in log density.
    """

    cloud: Tensor
    share: float
    gap: float = 0.0


@dataclass(frozen=True)
class Pilot:
    """A model with an emulator, `draws` of its posterior as coordinates, and its `modes`."""

    compiled: CompiledModel
    draws: Tensor
    modes: list[Mode]

    @property
    def is_focused(self) -> bool:
        return isinstance(self.compiled.simulator_model, FocusedEmulator)

    @property
    def emulator(self) -> FocusedEmulator:
        assert isinstance(self.compiled.simulator_model, FocusedEmulator)
        return self.compiled.simulator_model

    @property
    def candidate_modes(self) -> list[Mode]:
        return [mode for mode in self.modes if not mode.share]

    @property
    def peaks(self) -> Tensor:
        return torch.stack([mode.cloud[0] for mode in self.modes])

    def values(self, coordinates: Tensor) -> Values:
        return self.compiled.parameters.unpack(coordinates)[0]

    def physical(self, constants: Tensor) -> Tensor:
        """Takes θ_c to physical units, which outlast a change of the emulator's scales."""
        spec = self.compiled.spec
        return spec.scaling_of(spec.calibration).unscale(constants)


def sample_pilot(compiled: CompiledModel, earlier: Pilot | None, generator: torch.Generator) -> Pilot:
    """Samples by tempered SMC, from about any `earlier` modes, and then searches for candidates."""
    density = calibration_density(compiled)
    if compiled.observations is None or not density.dimensions:
        draws = normal((_PARTICLES, density.dimensions), generator)
        return Pilot(compiled, draws, [Mode(draws, 1.0)])
    if not integrates_emulator(compiled):
        draws = _by_chains(compiled, generator)
        return Pilot(compiled, draws, [Mode(draws[density(draws).argsort(descending=True)], 1.0)])
    base = None if earlier is None else _about(earlier.modes)
    *_, last = temper(density, base, _PARTICLES, LocalMoves(density), generator, clock.doing())
    draws = last.positions[last.values.argsort(descending=True)]
    if not compiled.parameters.mask("calibration").any():
        return Pilot(compiled, last.positions, [Mode(draws, 1.0)])
    parts = _parts(density, draws)
    known = [] if earlier is None else list(earlier.peaks)
    return Pilot(
        compiled, last.positions, parts + _candidate_modes(compiled, density, parts, known, generator)
    )


def pilot_from_draws(compiled: CompiledModel, coordinates: Tensor, generator: torch.Generator) -> Pilot:
    """Starts from a fit's draws. From the prior, so few particles can miss a mode as narrow as theirs."""
    emulator = compiled.simulator_model
    assert isinstance(emulator, FocusedEmulator)
    # Candidates lie just where a penalty on the emulator's variance would hide them.
    compiled = compile_problem(compiled.spec, replace(emulator, variance_limits=None), compiled.device)
    # They are all zero where an archive's no longer fit the model.
    if compiled.observations is None or not coordinates.any():
        return sample_pilot(compiled, None, generator)
    density, draws = calibration_density(compiled), _thinned(coordinates)
    parts = _parts(density, draws[density(draws).argsort(descending=True)])
    return sample_pilot(compiled, Pilot(compiled, draws, parts), generator)


def integrates_emulator(compiled: CompiledModel) -> bool:
    """True if the likelihood averages over the emulator's error, and does not have it among its parameters.

    Only then does the density at other constants say whether they may fit. Otherwise, as with groups, there
    are also far too many parameters for a few particles.
    """
    return any(block.integrates for block in compiled.measured)


def _by_chains(compiled: CompiledModel, generator: torch.Generator) -> Tensor:
    seed = int(integers(2**31, (1,), generator))
    settings = Settings("modular", seed, _ESS, compiled.device, {"max_draws": _MOST_DRAWS})
    return _thinned(Fit.sampled(compiled, settings).coordinates)


def _thinned(coordinates: Tensor) -> Tensor:
    return coordinates[:: max(len(coordinates) // _PARTICLES, 1)]


def _about(modes: list[Mode]) -> Mixture:
    """Returns a defensive mixture: wider than each mode, with weight for candidates and for the prior."""
    clouds = [mode.cloud for mode in modes]
    shares = clouds[0].new_tensor([mode.share + 0.25 for mode in modes])
    centres, covariances = (torch.stack([of(c) for c in clouds]) for of in (lambda c: c.mean(0), _covariance))
    prior = prior_mixture(centres.shape[-1], centres.device)
    return Mixture.blend([(0.9, Mixture.of(centres, 1.5 * covariances, shares)), (0.1, prior)])


def _covariance(cloud: Tensor) -> Tensor:
    covariance = spread_between(cloud)
    return (
        covariance + torch.diag(covariance.diagonal()) / len(cloud) ** 2 + 1e-20 * identity_like(covariance)
    )


def _parts(density: Density, draws: Tensor) -> list[Mode]:
    """Splits draws, the best first, into modes by hill-valley clustering (Maree and others 2018)."""
    parts, fewest = list[Mode](), 2 * density.dimensions + 4
    rest = draws
    for _ in range(3 * _MOST_PARTS):
        if len(rest) < fewest or len(parts) == _MOST_PARTS:
            break
        joined = _joined(density, rest[0], rest)
        if joined.sum() >= fewest:
            parts.append(Mode(rest[joined], float(joined.sum()) / len(draws)))
        rest = rest[~joined]
    return parts or [Mode(draws, 1.0)]


def _joined(density: Density, peak: Tensor, others: Tensor) -> Tensor:
    values = density(torch.lerp(peak, others, others.new_tensor([0.0, 0.3, 0.5, 0.7, 1.0])[:, None, None]))
    return values.amin(0) > torch.minimum(values[0], values[-1]) - _VALLEY


def _candidate_modes(
    compiled: CompiledModel,
    density: Density,
    parts: list[Mode],
    known: list[Tensor],
    generator: torch.Generator,
) -> list[Mode]:
    """Finds other peaks in θ_c, where an error within the emulator's variance would give a fit as good."""
    moved, best = compiled.parameters.mask("calibration"), parts[0].cloud[0]

    def whole(constants: Tensor) -> Tensor:
        return best.expand(len(constants), -1).index_copy(-1, moved.nonzero()[:, 0], constants)

    sliced = Density(
        lambda constants: density.function(whole(constants)), int(moved.sum()), work=density.work
    )
    tries = normal((_TRIES, _SEARCHES, sliced.dimensions), generator)
    starts = tries[sliced(tries).argmax(0), torch.arange(_SEARCHES, device=tries.device)]
    starts = torch.cat([starts, *(each[None, moved] for each in known)])
    if not (possible := sliced(starts).isfinite()).any():
        return []
    ends, values = bfgs(sliced, starts[possible], 0.05, 20 + 3 * sliced.dimensions, depth=math.inf)
    bounds = values + _log_width(compiled, best, whole(ends))
    open_ = bounds > density(best[None]) + _log_width(compiled, best, best[None]) - NEGLIGIBLE_GAP
    for part in parts:
        open_ &= ~_joined(sliced, part.cloud[0, moved], ends) & ~_within(part.cloud[:, moved], ends)
    candidate_modes: list[Mode] = []
    while open_.any() and len(candidate_modes) < _MOST_CANDIDATES:
        peak = ends[values.where(open_, -math.inf).argmax()]
        curvatures, axes = curvature(sliced, peak)
        steps = normal((_CLOUD, len(peak)), generator) * curvatures.clamp(min=4).rsqrt() @ axes.T
        cloud = (
            parts[0].cloud[torch.arange(_CLOUD, device=peak.device) * len(parts[0].cloud) // _CLOUD].clone()
        )
        cloud[:, moved], cloud[0, moved] = peak + steps, peak
        candidate_modes.append(Mode(cloud, 0.0, float(density(best[None]) - values[open_].max())))
        open_ &= ~_joined(sliced, peak, ends)
    return candidate_modes


def _within(cloud: Tensor, points: Tensor) -> Tensor:
    def squares(each: Tensor) -> Tensor:
        gaps = each - cloud.mean(0)
        return (torch.linalg.solve(_covariance(cloud), gaps.T).T * gaps).sum(-1)

    return squares(points) <= 1.5 * squares(cloud).max()


def _log_width(compiled: CompiledModel, best: Tensor, coordinates: Tensor) -> Tensor:
    """Returns what the log likelihood pays for the width of its Gaussian, as against the misfit.

    All but the constants are those of the `best` draw, any choice between models of the bias included.
    """
    values = compiled.values_at(best.expand_as(coordinates))
    values["calibration"] = compiled.parameters.unpack(coordinates)[0]["calibration"]
    return Conditional(compiled, values).given.log_width()
