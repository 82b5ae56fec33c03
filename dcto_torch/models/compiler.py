"""Compiles what the user stated into parameters, terms and blocks. Each feature becomes entries here."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch

from dcto_torch.gp.pinned import Pinned
from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import ParameterSpace
from dcto_torch.models.blocks import variance_penalty
from dcto_torch.models.blocks.base import Block
from dcto_torch.models.blocks.measurements import AveragedMeasurements, Measurements
from dcto_torch.models.blocks.runs import RunsBlock
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.emulator.scatter import BasisScatter
from dcto_torch.models.groups.block import GroupedMeasurements
from dcto_torch.models.groups.likelihood import Grouping
from dcto_torch.models.groups.population import GroupPrior
from dcto_torch.models.likelihoods.blur import Blurring, Realisations, UncertainSites
from dcto_torch.models.likelihoods.gaussian import GaussianErrors
from dcto_torch.models.likelihoods.noise import NoiseModel
from dcto_torch.models.likelihoods.propagation import Propagated
from dcto_torch.models.observations.gathering import gather_observations, true_sites
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.parameters import constants, with_ties
from dcto_torch.models.terms.bias import Bias, known_bias
from dcto_torch.models.terms.borrowed import BorrowedBias
from dcto_torch.models.terms.reality import Reality
from dcto_torch.models.terms.response import ResponseScales
from dcto_torch.models.terms.robust import MODELS, RobustBias
from dcto_torch.models.terms.sampled_emulator import SampledEmulator
from dcto_torch.models.terms.simulator import SimulatorTerm
from dcto_torch.models.terms.varying import Field
from dcto_torch.problem.specification import Specification

# Sites that span the ranges, for the paths of a kernel with no known spectrum. Each path costs their cube.
_SUPPORT_FOR_EACH_INPUT, _MOST_SUPPORT = 24, 96


def compile_problem(
    spec: Specification, simulator_model: SimulatorModel, device: torch.device, full: bool = False
) -> CompiledModel:
    """Compiles a problem into parameters, terms and blocks.

    With `full`, the hyperparameters of an emulator are among the parameters.
    """
    basis = simulator_model.basis
    observations = gather_observations(spec, simulator_model.source.nugget, basis, device)
    support = _support(spec, observations, device)

    # Terms
    noise = NoiseModel.of(spec, observations, device)
    simulator = _simulator(spec, simulator_model, observations, support, full)
    biases = tuple(
        (RobustBias if form.is_robust else Bias)(
            spec, form, f"{place}/" if place else "", observations, device
        )
        for place, form in enumerate(spec.biases)
    )
    reality = Reality(simulator, biases, support, spec.is_exact, len(MODELS) if spec.is_robust else 1)
    population = GroupPrior(spec, simulator) if spec.groups_differ else None

    # Parameters
    groups = constants(spec) | simulator.parameters
    groups |= {name: group for term in reality.terms for name, group in term.parameters.items()}
    groups |= noise.parameters
    groups |= simulator.sampled.parameters if simulator.sampled else {}
    groups |= population.parameters if population else {}

    # Blocks
    blocks: list[Block] = []
    approximations = list(simulator_model.approximations)
    if observations is not None:
        block = _measurements(spec, observations, reality, biases)
        if population is None:
            approximations += _approximations(spec, block)
        else:
            grouping = Grouping.of(population, observations, known_bias(biases), basis)
            block, groups = GroupedMeasurements.of(block, grouping), groups | grouping.parameters
            approximations += grouping.approximations
        blocks.append(block)
    if simulator.sampled is not None:
        blocks.append(RunsBlock(emulator=simulator.sampled, footprint=simulator.footprint(0)))
        approximations += simulator.sampled.approximations
    if observations is not None and (limits := simulator_model.variance_limits) is not None:
        # It runs after the measurements' block, in the room that that has freed.
        blocks.append(variance_penalty.VariancePenalty(simulator=simulator, limits=limits, footprint=0))
        approximations.append(variance_penalty.NOTE)

    # The blocks keep the biases as they are, and predictions add a margin, and those that are borrowed.
    if observations is not None and population is None:
        shrinks = observations.values.new_tensor(list(map(spec.bias_shrinks, spec.outputs)))
        biases = tuple(bias.with_margin(noise.variance, observations, shrinks) for bias in biases)
    borrowed = [BorrowedBias(spec, biases, device)] if spec.borrowing else []
    groups |= {name: group for term in borrowed for name, group in term.parameters.items()}
    return CompiledModel(
        spec=spec,
        device=device,
        parameters=ParameterSpace(groups, device, partial(with_ties, spec) if spec.ties else None),
        fields=simulator.fields,
        blocks=tuple(blocks),
        recipe=partial(compile_problem, spec, simulator_model, device, full),
        reality=replace(reality, terms=(*biases, *borrowed)),
        biases=biases,
        noise=noise,
        population=population,
        approximations=approximations,
    )


def _support(spec: Specification, observations: Observations | None, device: torch.device) -> Points:
    """Sites that span the problem's, with those of the measurements among them."""
    count = min(_SUPPORT_FOR_EACH_INPUT * len(spec.sites), _MOST_SUPPORT) or 1
    spread = spec.scaling_of(spec.sites).scale(spec.sample(spec.sites)[:count]).to(device)
    return Points.of(spread if observations is None else torch.cat([observations.inducing, spread]))


def _simulator(
    spec: Specification, model: SimulatorModel, observations: Observations | None, support: Points, full: bool
) -> SimulatorTerm:
    source, inducing, device = model.source, support, support.blocks[0].device
    if pins := {spec.column_of(name): spec.scale_of(name).scale(x) for name, x in spec.unsimulated.items()}:
        source = Pinned(source, pins)
    if observations is not None:
        source, inducing = source.remembering(observations.inducing), Points.of(observations.inducing)
        source = source if observations.exact else source.remembering(observations.sites)
    fields = {
        v.name: Field.of(v, spec, device) for v in spec.select(spec.calibration) if v.varying is not None
    }
    sampled = SampledEmulator(spec, model.gp_emulator, model.basis) if full and model.gp_emulator else None
    return SimulatorTerm(
        model, source, spec.calibration, fields, ResponseScales.of(spec, device), inducing, sampled
    )


def _measurements(
    spec: Specification, observations: Observations, reality: Reality, biases: tuple[Bias, ...]
) -> Measurements:
    count, function = len(observations.inducing), spec.simulator
    is_collapsed = observations.exact and observations.neighbours is None and observations.shape is None
    rows, scatter = observations.values.numel(), reality.simulator.model.scatter
    blurs: list[Blurring] = []
    if spec.site_errors:
        blurs.append(uncertain := UncertainSites.of(*true_sites(spec, observations.values.device)))
        rows += len(spec.outputs) * uncertain.points + reality.simulator.model.footprint(
            uncertain.points, False
        )
    if scatter is not None and not isinstance(scatter, BasisScatter):
        blurs.append(Realisations(scatter, observations.sites[observations.site_of_row]))
    shared: dict[str, Any] = {
        "members": spec.outputs,
        "observations": observations,
        "reality": reality,
        "likelihood": GaussianErrors if observations.shape is None else Propagated,
        "integrates": not reality.is_exact,
        "footprint": rows
        if reality.is_exact
        else reality.footprint(count, count) + rows * (not is_collapsed),
        "log_unit_jacobian": _log_unit_jacobian(spec, observations),
        "differences": len(spec.calibration) * (function is not None and function.style != "torch"),
        "is_solved_singly": spec.has_curve and spec.is_called_singly,
        "blurs": tuple(blurs),
        "run_scatter": scatter if isinstance(scatter, BasisScatter) else None,
    }
    robust = [bias for bias in biases if isinstance(bias, RobustBias)]
    return AveragedMeasurements(bias=robust[0], **shared) if robust else Measurements(**shared)


def _log_unit_jacobian(spec: Specification, observations: Observations) -> float:
    slopes = spec.output_scaling.slope(spec.output_scaling.unscale(observations.values.T)).T
    # A censored cell or a count has a probability, which has no units.
    shape = observations.shape
    is_plain = True if shape is None else (shape.sides == 0) & ~shape.counted.unsqueeze(-1)
    return float(slopes[observations.observed & is_plain].log().sum())


def _approximations(spec: Specification, block: Measurements) -> list[str]:
    seen, notes = block.observations, []
    is_normal = (
        spec.has_gaussian_tails and not spec.site_errors and not any(each.is_relative for each in spec.noise)
    )
    if spec.site_errors and len(spec.outputs) > 1:
        notes.append("An error in a row's settings is taken to move each output by itself.")
    if not seen.exact and block.integrates:
        notes.append(
            f"The GPs are interpolated from {len(seen.inducing)} of the {len(seen.sites):,} measured "
            "settings."
        )
    if seen.shape is not None and block.integrates and not is_normal:
        notes.append("Beside the GPs, errors that are not Gaussian are taken in by expectation propagation.")
    return notes
