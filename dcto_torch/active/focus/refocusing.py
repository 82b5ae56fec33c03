"""Focuses an emulator on the posterior, from a table of runs alone or from an earlier pilot."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.active.focus.pilot import Pilot, sample_pilot
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.emulator.focusing import focused_on
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.emulator.training import LeftOut, Snapshots
from dcto_torch.models.simulator_inputs import constants_at_measurements, learns_constants
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.expensive import FEWEST_RUNS
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.spread import spread_of

# How far apart the closest tenth of the runs lie, over the most isolated tenth. An even design gives about
# 0.6.
_CROWDED = 0.35
# The share of a plain emulator's error that a focused one must get below, to take its place.
_REQUIRED_GAIN = 0.7
# Of a larger table, a focused emulator would leave out most of the runs.
_MOST_RUNS = 2_000
# The share of the draws that must lie within the patches. Each try at that costs a pilot.
_INSIDE, _MOST_TRIES = 0.9, 3


def first_pilot(spec: Specification, device: torch.device, generator: torch.Generator) -> Pilot:
    """Samples a pilot through one GP of all the runs, and then through patches about what that shows."""
    if spec.fidelity is not None:
        return _unfocused(spec, None, device, generator)
    spec = _with_even_spreads(_with_whole_runs(spec), device)
    return refocused(
        spec,
        sample_pilot(compile_problem(spec, focused_on(spec, [], device), device), None, generator),
        generator,
    )


def pilot_of_table(spec: Specification, device: torch.device, generator: torch.Generator) -> Pilot:
    """Focuses on a table that no earlier pilot has followed, which takes a few rounds."""
    pilot = first_pilot(spec, device, generator)
    return recentred(refocused(spec, pilot, generator), generator) if pilot.is_focused else pilot


def _unfocused(
    spec: Specification, earlier: Pilot | None, device: torch.device, generator: torch.Generator
) -> Pilot:
    """Samples through the emulator of several levels, whose best has too few runs for patches."""
    return sample_pilot(compile_problem(spec, simulator_model_for(spec, device), device), earlier, generator)


def refocused(spec: Specification, earlier: Pilot, generator: torch.Generator) -> Pilot:
    """Fits an emulator to the runs of `spec`, with a patch about each `earlier` mode, and samples again."""
    device = earlier.compiled.device
    if not earlier.is_focused:
        return _unfocused(spec, earlier, device, generator)
    spec, clouds = _with_even_spreads(_with_whole_runs(spec), device), []
    for mode in earlier.modes if learns_constants(earlier.compiled) else []:
        constants = earlier.physical(constants_at_measurements(earlier.compiled, earlier.values(mode.cloud)))
        clouds.append((spec.scaling_of(spec.calibration).scale(constants), mode.share > 0))
    return sample_pilot(compile_problem(spec, focused_on(spec, clouds, device), device), earlier, generator)


def recentred(pilot: Pilot, generator: torch.Generator) -> Pilot:
    """Focuses again while the posterior has moved off the patches that the last pilot placed."""
    for _ in range(_MOST_TRIES * pilot.is_focused):
        constants = constants_at_measurements(pilot.compiled, pilot.values(pilot.draws))
        inside = [gate.squares(constants) < gate.inner**2 for gate in pilot.emulator.source.gates]
        if not inside or torch.stack(inside).any(0).double().mean() > _INSIDE or clock.seconds_left() <= 0:
            break
        pilot = refocused(pilot.compiled.spec, pilot, generator)
    return pilot


def focused_if_better(
    plain: SimulatorModel, spec: Specification, device: torch.device, generator: torch.Generator
) -> Pilot | None:
    """Returns a pilot if the runs crowd about the posterior, and a focused emulator predicts those better."""
    if spec.runs is None or spec.measurements is None or not _are_crowded(spec, device):
        return None
    if plain.basis is None and plain.gp_emulator is not None and plain.gp_emulator.form.interactions:
        # A patch would take them for known.
        return None
    pilot = pilot_of_table(spec, device, generator)
    focused, usual = pilot.emulator.left_out(), plain.left_out()
    assert usual is not None
    shared = focused.runs.index.intersection(usual.runs.index)
    is_better = (
        len(shared) and (_sizes(focused, shared) / _sizes(usual, shared)).log().mean().exp() < _REQUIRED_GAIN
    )
    return pilot if is_better else None


def _sizes(left: LeftOut, rows: pd.Index) -> Tensor:
    return left.errors[:, left.runs.index.get_indexer(rows)].abs().mean(-1) + 1e-12


def _are_crowded(spec: Specification, device: torch.device) -> bool:
    assert spec.runs is not None
    if not spec.calibration:
        return False
    constants = spec.input_tensor(
        spec.runs.dropna().drop_duplicates(list(spec.calibration)), spec.calibration, device
    )
    neighbours = 2 * constants.shape[-1] + 4
    if not 4 * neighbours <= len(constants) <= _MOST_RUNS:
        return False
    reaches = torch.cdist(constants, constants).kthvalue(neighbours).values
    return bool(reaches.quantile(0.1) < _CROWDED * reaches.quantile(0.9))


def _with_whole_runs(spec: Specification) -> Specification:
    """Drops runs that lack an output, because a patch holds every output at the same runs."""
    assert spec.runs is not None
    if len(whole := spec.runs.dropna()) == len(spec.runs):
        return spec
    if len(whole.drop_duplicates(list(spec.run_inputs))) < FEWEST_RUNS:
        raise InputError(
            f"Runs are chosen from those that have every output, and it takes {FEWEST_RUNS}. Add some."
        )
    message = (
        f"In the runs, {list_rows(spec.runs.index.difference(whole.index))}: left out, because an output is "
        "empty, and an emulator that is focused on the posterior needs them all. Fill them in to use them."
    )
    return replace(spec, runs=whole, findings=(*spec.findings, Finding("rows-dropped", message)))


def _with_even_spreads(spec: Specification, device: torch.device) -> Specification:
    """Measures the outputs' spread over the priors, which sets defaults and which crowded runs understate."""
    runs = Snapshots.of(spec, device)
    even = runs.values[:, _nearest(spec, runs)].flatten(1)
    seen = even[:, :0] if spec.measurements is None else spec.output_tensor(spec.measurements, device)
    simulated, measured = (spec.output_scaling.unstandardise(each.T).T.cpu().numpy() for each in (even, seen))
    pairs = zip(simulated, measured, strict=True)
    return replace(spec, spreads=tuple(spread_of(a, b[~np.isnan(b)]) for a, b in pairs))


def _nearest(spec: Specification, runs: Snapshots) -> Tensor:
    """Finds the run nearest to each of many draws from the priors."""
    names = spec.run_inputs
    drawn = spec.scaling_of(names).scale(spec.sample(names)).to(runs.settings)
    return torch.cdist(drawn, runs.settings).argmin(-1)
