"""Samples the DCTO posterior of a design. The recommendation does not rest on it, so that can wait."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.decision import Decision
from dcto_torch.design.density import DesignPosterior
from dcto_torch.design.solver import Solver
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.inference import cut
from dcto_torch.inference.chains import Chains
from dcto_torch.inference.draws import Draws
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.parameters import Values, count_of
from dcto_torch.inference.population import Population
from dcto_torch.inference.settings import Settings
from dcto_torch.models.fit import Fit
from dcto_torch.problem.options import Gap
from dcto_torch.simulation.timing import working


@dataclass(frozen=True)
class DesignDraws:
    """Holds the draws of a design.

    `given` holds the calibration draw that each of the `sampled` designs was drawn for.
    """

    sampled: Draws
    given: Draws
    sampler: str | None
    caveat: str | None


def posterior_of(fit: Fit, decision: Decision, gap: Gap, settings: Settings) -> DesignPosterior:
    """Returns the DCTO posterior for the goals and the settings of a `decision`."""
    is_certain = settings.method == "two-step"
    return DesignPosterior(fit.compiled, decision.paths.space, decision.objective, gap, is_certain)


def can_wait(fit: Fit, posterior: DesignPosterior, settings: Settings) -> bool:
    """True if each step would need a large emulator's covariance, and nothing needs the draws yet.

    A sampled gap moves the recommendation. A budget or a chosen sampler is for the whole call.
    """
    return (
        fit.compiled.reality.simulator.has_costly_covariance
        and fit.count > 1
        and not posterior.certain
        and not posterior.samples_gap
        and "sampler" not in settings.options
        and math.isinf(clock.seconds_left())
        and not clock.expired()
    )


def sample_designs(
    fit: Fit, posterior: DesignPosterior, recommended: Tensor, settings: Settings
) -> tuple[DesignDraws, Tensor]:
    """Samples the cut from the fractions of the `recommended` design. Also returns the draws' coordinates."""
    values = (
        fit.central() if posterior.certain else fit.evenly(1 if fit.count == 1 else _draw_count(settings.ess))
    )
    chains = _chains(posterior, values, recommended, settings)
    shape, reported = chains.coordinates.shape[:2], fit.unwrapped(fit.compiled.report(values))
    given = {
        name: reported[name].expand(shape.numel()).reshape(shape) for name in fit.compiled.calibration_labels
    }
    sampled = Draws.of(posterior.report(chains.coordinates), chains.convergence)
    return DesignDraws(sampled, Draws.of(given), chains.sampler, chains.caveat), chains.coordinates


def sample_later(
    fit: Fit, design_spec: DesignSpecification, recommended: list[float], settings: Settings
) -> DesignDraws:
    """Makes the same draws as if they had not waited."""
    with working("Sampling the design", None):
        posterior = posterior_of(fit, Solver(fit, settings).decision(design_spec), design_spec.gap, settings)
        return sample_designs(fit, posterior, posterior.space.at.new_tensor(recommended), settings)[0]


def _draw_count(ess: int) -> int:
    """Returns how many calibration draws get a chain of their own.

    It depends on `ess` alone, so that the goals cannot change which calibration draws are used.
    """
    return cut.GROUPS * max(math.ceil(1.35 * ess / cut.GROUPS), 100)


def _chains(
    posterior: DesignPosterior,
    values: Values,
    recommended: Tensor,
    settings: Settings,
) -> Chains:
    def report(coordinates: Tensor) -> Tensor:
        return torch.stack(list(posterior.report(coordinates).values()))

    typical, count = posterior.coordinates_of(recommended), count_of(values)
    if count == 1:
        return settings.sample(posterior.density(values), report, "design", typical)
    generator, fallback = settings.generator("design"), typical.expand(count, -1)
    clock.stage("sampling the design")
    with clock.stoppable() as stop:
        clock.check()
        target = posterior.chainwise(values, typical)
        start = cut.resampled_start(target, fallback, generator)
        if cut.surrogate_misleads(target, start, generator):
            target = TargetDensity(target.density, target.density)
            start = cut.resampled_start(target, fallback, generator)
        population = Population(
            target, start, settings.sampler.mover(), generator, lambda: posterior.traits(values, typical)
        )
    if stop.cause is not None:
        return replace(Chains.on_the_way(fallback, "prior").judged(report, settings.ess), caveat=stop.cause)
    return cut.sample_cut(population, report, settings.ess)
