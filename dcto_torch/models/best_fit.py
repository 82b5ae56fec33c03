"""The constants with which the simulator alone comes nearest to reality (Tuo and Wu 2015; Xie and Xu 2021).

Each draw of the posterior gives a draw of reality, to which the simulator is fitted by least squares. The
measurements fix reality where they were made, so these constants are known to 1/√n, whatever the bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import chunk_size, sites_at_once
from dcto_torch.gp.source import Known
from dcto_torch.inference.draws import Draws
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.inference.search.levenberg_marquardt import levenberg_marquardt
from dcto_torch.models.blocks.base import View
from dcto_torch.models.compiled import CompiledModel, Posterior
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.fit import PREDICTION_DRAWS, PosteriorSample
from dcto_torch.models.observations.gathering import least_noise_variance
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.terms.simulator import SimulatorTerm

# Of the prior's own pull. It holds a draw where it was along a direction that changes nothing, and is too
# weak to matter along any other.
_PULL = 0.01
# Fewer draws than this in a batch would pay more for the calls than for the work.
_FEWEST_AT_ONCE = 8


@dataclass(frozen=True)
class _Experiment:
    """The `sites` over which one experiment's simulator is fitted, and the `outputs x sites` root weights.

    Errors with a memory can pass a slow misfit off as noise. Where the sites are those of such a `record`,
    reality is therefore drawn as the measurements less fresh errors, which trusts no model of the bias.
    """

    model: CompiledModel
    view: View
    sites: Tensor
    weights: Tensor
    record: Observations | None

    @classmethod
    def of(cls, model: CompiledModel, view: View, central: Values, at: pd.DataFrame | None) -> "_Experiment":
        """Weighs each measurement, or each measured output at each row of `at`, by its noise."""
        spec, seen = model.spec, model.observations
        if at is None:
            assert seen is not None
            sites, site_of_row, counts = seen.sites, seen.site_of_row, seen.observed
            typical = 1 / seen.errors.diagonal.where(seen.observed, 1.0)
        else:
            sites = spec.input_tensor(at, spec.sites, model.device)
            site_of_row, typical = torch.arange(len(sites), device=sites.device), None
            counts = sites.new_tensor([[spec.is_measured(name) or seen is None] for name in spec.outputs])
        reality = _at_each(Conditional(model, view(central)).expectation(), model, sites, 1)[..., site_of_row]
        floors = sites.new_tensor([[least_noise_variance(spec, name)] for name in spec.outputs])
        variances = model.noise.squared_scale(view(central), reality, typical)[0].clamp(min=floors)
        precisions = (counts / variances).nan_to_num(0.0).expand(-1, len(site_of_row))
        summed = sites.new_zeros(len(spec.outputs), len(sites)).index_add(-1, site_of_row, precisions)
        is_record = at is None and spec.has_memory and not spec.groups_differ
        return cls(model, view, sites, summed.sqrt(), seen if is_record else None)

    def targets(self, reality: SamplePath, values: Values, generator: torch.Generator) -> Tensor:
        """Returns a draw of reality at the sites for each of the `values`."""
        if (seen := self.record) is None:
            return _at_each(reality, self.model, self.sites, count_of(values))
        own = self.view(values)
        rows = seen.values - seen.fresh_errors(own["noise_scale"], own["noise_memory"], generator)
        sums = torch.zeros_like(self.weights).expand(len(rows), -1, -1)
        shares = seen.errors.diagonal
        return sums.index_add(-1, seen.site_of_row, rows * shares) / sums[0].index_add(
            -1, seen.site_of_row, shares
        )

    @property
    def simulator(self) -> SimulatorTerm:
        """The simulator's mean, which is the same for every draw."""
        return replace(self.model.reality.simulator, sampled=None)

    def simulated(self, values: Values) -> Tensor:
        return self.simulator.response(self.view(values)).mean(Points.of(self.sites))

    def emulator_errors(self, path: SamplePath, values: Values) -> Tensor:
        """Returns how far a drawn simulator lies from the mean, at the constants of those `values`."""
        response = self.simulator.response(self.view(values))
        drawn = _at_each(lambda sites: path(response.embed(sites)), self.model, self.sites, count_of(values))
        return drawn - self.simulated(values)


@dataclass(frozen=True)
class _Distance:
    """A `SumOfSquares`: of the simulator from each draw's `targets`, by the coordinates that are `moved`."""

    model: Posterior
    moved: Tensor
    experiments: Sequence[_Experiment]
    targets: Sequence[Tensor]
    pull: float = _PULL

    def values(self, positions: Tensor) -> Values:
        whole = positions.new_zeros(len(positions), self.model.parameters.dimensions)
        return self.model.parameters.unpack(whole.index_copy(-1, self.moved, positions))[0]

    def residuals(self, positions: Tensor, which: Tensor) -> Tensor:
        clock.check()
        values, each = self.values(positions.flatten(0, -2)), []
        for experiment, target in zip(self.experiments, self.targets, strict=True):
            simulated = experiment.simulated(values).expand(count_of(values), *target.shape[1:])
            misses = simulated.unflatten(0, positions.shape[:-1]) - target[which]
            # A drawn reality has no value where the simulator failed at that draw.
            counts = (experiment.weights > 0) & target[which].isfinite()
            each.append((misses * experiment.weights).where(counts, 0.0).flatten(-2))
        return torch.cat(each, -1).unsqueeze(-2)

    def losses_of(self, residuals: Tensor) -> Tensor:
        return residuals.square().sum((-2, -1)) / 2

    def scales(self, residuals: Tensor) -> Tensor:
        return residuals.new_ones(())


@torch.no_grad()
def best_fit_values(
    fit: PosteriorSample, at: Sequence[pd.DataFrame | None] | None = None, count: int = PREDICTION_DRAWS
) -> Values:
    """Returns `count` draws, with the best-fitting constants in the place of their own.

    `at` holds a table of settings for each experiment, or None to leave it out. By default they are the
    measured ones.
    """
    model, count, central = fit.compiled, min(count, fit.count), fit.central()
    tables = [None] * len(model.experiments) if at is None else at
    experiments = [
        _Experiment.of(own, view, central, table)
        for (own, view), table in zip(model.experiments, tables, strict=True)
        if (own.measured if at is None else table is not None)
    ]
    groups = model.constant_groups
    places = [place for name in groups for place in model.parameters.places(name)]
    picks = torch.arange(count, device=model.device) * fit.count // count
    values, moved = select(fit.values, picks), picks.new_tensor(places)
    if not places or not any(each.model.biases or each.record for each in experiments):
        return values
    work = sum(
        each.model.footprint(len(each.model.reality.support.blocks[0]))
        + len(places) * each.simulator.model.footprint(len(each.sites), covariance=False)
        for each in experiments
    )
    size, generator = (
        chunk_size(work // 16, model.device, _FEWEST_AT_ONCE),
        fit.settings.generator("best fit"),
    )
    ends = [
        _projected(
            _Distance(model, moved, experiments, []),
            select(fit.values, each),
            fit.coordinates[each][:, moved],
            generator,
        )
        for each in picks.split(size)
    ]
    best = _Distance(model, moved, experiments, []).values(torch.cat(ends))
    return values | {name: best[name] for name in groups}


def best_fit(fit: PosteriorSample, at: Sequence[pd.DataFrame | None] | None = None) -> Draws:
    """Returns the draws of `best_fit_values` for each constant, in physical units."""
    reported = fit.unwrapped(fit.compiled.report(best_fit_values(fit, at)))
    return Draws.of({label: reported[label].unsqueeze(0) for label in fit.compiled.calibration_labels})


def _projected(distance: _Distance, values: Values, starts: Tensor, generator: torch.Generator) -> Tensor:
    """Fits the simulator to one draw of reality for each of the `values`, from that draw's own constants."""
    experiments, count = distance.experiments, len(starts)
    paths = [Conditional(each.model, each.view(values)).draw_parts(generator) for each in experiments]
    targets = [
        each.targets(path[0], values, generator) for each, path in zip(experiments, paths, strict=True)
    ]
    distance = replace(distance, targets=targets)
    ends, losses, _ = levenberg_marquardt(distance, starts, starts, are_rivals=False)
    # A draw may have stopped in a local minimum that the others have passed.
    rival = ends[losses.argmin()].expand_as(ends)
    rival_losses = distance.losses_of(distance.residuals(rival, torch.arange(count, device=ends.device)))
    is_trapped = rival_losses + _PULL * (rival - starts).square().sum(-1) / 2 < losses
    is_emulated = not all(isinstance(each.simulator.source, Known) for each in experiments)
    if not is_emulated and not is_trapped.any():
        return ends
    ends = rival.where(is_trapped.unsqueeze(-1), ends)
    if is_emulated:
        # The emulator's error changes little over so short a way, so it is drawn once, where each has ended.
        targets = [
            target - each.emulator_errors(parts[0], distance.values(ends))
            for each, target, (_, parts) in zip(experiments, targets, paths, strict=True)
        ]
    return levenberg_marquardt(replace(distance, targets=targets), ends, starts, are_rivals=False)[0]


def _at_each(path: SamplePath, model: CompiledModel, sites: Tensor, draws: int) -> Tensor:
    """Evaluates drawn functions, a few sites at a time."""
    pieces = sites.split(sites_at_once(draws * model.footprint(32) // 32, model.device))
    values = [path(Points.of(piece)) for piece in pieces]
    return torch.cat([v.expand(draws, -1, len(piece)) for v, piece in zip(values, pieces, strict=True)], -1)
