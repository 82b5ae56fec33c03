"""A problem after it has been read and checked. Every other package works from this."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.findings import Finding
from dcto_torch.problem import checks
from dcto_torch.problem.biases import BiasForm, bias_forms
from dcto_torch.problem.curve import Pointwise, steady_time
from dcto_torch.problem.derived import Derived
from dcto_torch.problem.expensive import Expensive
from dcto_torch.problem.fidelity import Fidelity
from dcto_torch.problem.field_runs import FieldRuns
from dcto_torch.problem.fitted_model import FittedModel
from dcto_torch.problem.forms import Linear
from dcto_torch.problem.function import CURVE, ArrayFunction
from dcto_torch.problem.noise import OutputNoise
from dcto_torch.problem.options import Emulator
from dcto_torch.problem.priors import Prior
from dcto_torch.problem.reading import Reading, censoring_column
from dcto_torch.problem.replicates import seed_column
from dcto_torch.problem.scaling import Scale, Scaling
from dcto_torch.problem.signals import RECORD, Records
from dcto_torch.problem.specimens import Nesting
from dcto_torch.problem.ties import Tie, tied_sample, ties_of
from dcto_torch.problem.units import stated_units
from dcto_torch.problem.variables import Variable, sobol
from dcto_torch.problem.warps import LINEAR

# A power of two, for Sobol points. It gives an output's spread to a few per cent.
PROBE_POINTS = 512

# A simulator that varies far more than the measurements do would make the bias's prior too wide.
_MOST_OVER_MEASURED = 10.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Specification:
    """The names by role, the clean tables, the options with their defaults filled in, and the scales.

    Attributes:
        arguments: what `Problem` was given, with the tables read.
        variables: every input, in the order of `inputs`.
        noise: each output's measurement error.
        has_memory: whether the errors are autocorrelated along a series, by an amount to be learned.
        biases: each form of discrepancy, with the outputs that have it.
        simulator: the function if it is called directly, or the mean of the `model`.
        expensive: the simulator, if its runs are yet to be chosen.
        model: the user's own emulator.
        spreads: the typical variation of each output, in its units after any transform.
        findings: those that arose in reading.
        levels: the columns of the measurements that hold each row's nested groups as text, the outer first.
        scatter: by design variable, the error of what is built.
        site_errors: by control or design variable, the sd of its recorded values, or the column of them.
        records: the signals that drive the simulator.
        field: the controls over which a run gives a whole field.
        fields: such runs, whole. Where they are large, `runs` holds only some of their nodes.
        fidelity: the levels of the simulator. The `runs` then have a column with the place of each one's.
        unsimulated: the constants that only formulas use, and the one value that each is given in the `runs`.
        is_planned: whether every output counts as measured, though none is yet.
        has_lenders: whether it is calibrated beside an experiment whose measurements show a bias.
    """

    arguments: Mapping[str, Any]
    controls: tuple[str, ...]
    design: tuple[str, ...]
    calibration: tuple[str, ...]
    outputs: tuple[str, ...]
    series: str | None
    dated: bool
    variables: Mapping[str, Variable]
    constraints: tuple[Linear, ...]
    runs: pd.DataFrame | None
    measurements: pd.DataFrame | None
    noise: tuple[OutputNoise, ...]
    has_memory: bool
    emulator: Emulator
    biases: tuple[BiasForm, ...]
    simulator: ArrayFunction | None
    expensive: Expensive | None
    model: FittedModel | None
    input_scaling: Scaling
    output_scaling: Scaling
    spreads: tuple[float, ...]
    findings: tuple[Finding, ...]
    levels: tuple[str, ...]
    derived: Mapping[str, Derived]
    scatter: Mapping[str, Prior]
    site_errors: Mapping[str, float | str]
    records: Records | None
    field: tuple[str, ...]
    fields: FieldRuns | None
    fidelity: Fidelity | None
    unsimulated: Mapping[str, float]
    has_lenders: bool = False
    is_planned: bool = False

    @property
    def sites(self) -> tuple[str, ...]:
        """The inputs that a measurement has. A *site* is one setting of them."""
        return self.controls + self.design

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.sites + self.calibration

    @property
    def axes(self) -> tuple[str, ...]:
        """The controls along which one run gives many values: any series, and then any field."""
        return (*filter(None, [self.series]), *self.field)

    @property
    def spanned(self) -> tuple[str, ...]:
        """The controls of which one part meets every value: the axes, and any records of signals."""
        return (*self.axes, *(name for name in self.controls if name == RECORD))

    @property
    def run_inputs(self) -> tuple[str, ...]:
        """The inputs that a run has one value of."""
        return tuple(name for name in self.inputs if name not in self.axes)

    @property
    def run_columns(self) -> tuple[str, ...]:
        """What tells one run from another: its inputs, and then any level of fidelity."""
        return self.run_inputs + (() if self.fidelity is None else (self.fidelity.column,))

    @property
    def run_count(self) -> int:
        """The number of distinct runs."""
        return 0 if self.runs is None else len(self.runs.drop_duplicates(list(self.run_columns)))

    @property
    def whole_runs(self) -> pd.DataFrame | None:
        """The runs as they were given, with every node of a field."""
        if self.runs is None:
            return None
        return (self.runs if self.fields is None else self.fields.frame()[list(self.runs)]).drop(
            columns=list(self.unsimulated)
        )

    def within_mesh(self, controls: Tensor) -> Tensor:
        """Moves `... x controls` physical settings, if they lie outside the runs' mesh, onto it."""
        if self.fields is None:
            return controls
        places = [self.controls.index(name) for name in self.field]
        moved = self.fields.space.moved_inside(controls[..., places].cpu()).to(controls)
        return controls.index_copy(-1, controls.new_tensor(places).long(), moved)

    @property
    def simulated_at(self) -> pd.DataFrame | None:
        """The runs, or those that the user's model was fitted to. None if none are known."""
        return self.runs if self.model is None else self.model.runs

    @property
    def is_stochastic(self) -> bool:
        """Whether the runs are of a random simulator, and a measurement is like one more."""
        return self.runs is not None and seed_column(self.inputs + self.outputs) in self.runs

    @property
    def steady(self) -> float | None:
        """The time that stands for inf, if the simulator can be asked for that."""
        return steady_time(self.variables[str(self.series)]) if self.has_curve else None

    @property
    def shown_measurements(self) -> pd.DataFrame | None:
        """The clean measurements as the user knows them, with every row that holds a signal."""
        rows = self.reading.named(self.measurements)
        if rows is None or self.records is None:
            return rows
        logged = self.reading.named(self.records.measured)
        return logged.join(rows[rows.columns.difference(logged.columns, sort=False)]).drop(columns=RECORD)

    @property
    def is_exact(self) -> bool:
        """Whether reality is taken to be the simulator's function itself, so that the model has no GP."""
        return self.simulator is not None and self.model is None and not self.biased

    @property
    def biased(self) -> bool:
        """Whether any output has a discrepancy."""
        return bool(self.biases or self.borrowing)

    @property
    def is_robust(self) -> bool:
        """Whether any output's bias is an average of several models."""
        return any(form.is_robust for form in self.biases)

    def bias_of(self, output: str) -> BiasForm | None:
        return next((form for form in self.biases if output in form.outputs), None)

    def expects_bias(self, output: str) -> bool:
        """True if the output has a bias of its own. By default one that was never measured is `borrowing`."""
        form = self.bias_of(output)
        return form is not None and (output in form.asked or self.is_measured(output))

    @cached_property
    def lending(self) -> tuple[str, ...]:
        """The outputs whose measurements show how large a bias is."""
        return tuple(name for name in self.outputs if self.is_measured(name) and self.bias_of(name))

    @cached_property
    def borrowing(self) -> tuple[str, ...]:
        """The outputs that were never measured, and take the size of their bias from those that were."""
        if not (self.has_lenders if self.measurements is None else self.lending):
            return ()
        stated = checks.by_output(self.arguments["discrepancy"], self.outputs, "discrepancy")
        return tuple(
            n
            for n, each in zip(self.outputs, stated, strict=True)
            if each is None and not self.is_measured(n)
        )

    def has_default_sizes(self, output: str, *sizes: str) -> bool:
        """True if the output's bias has our kernel and terms, and none of the named `sizes` was stated.

        With no settings to vary over, the terms would be one number that nothing could tell apart.
        """
        form = self.bias_of(output)
        if form is None or form.is_robust or not isinstance(form.options.kernel, str) or not self.sites:
            return False
        stated = (
            checks.by_output(getattr(form.options, n), self.outputs, f"The discrepancy's {n}") for n in sizes
        )
        return self.expects_bias(output) and all(each[self.outputs.index(output)] is None for each in stated)

    def bias_shrinks(self, output: str) -> bool:
        """True if the sizes of the output's bias share a scale, which the measurements can make small."""
        form = self.bias_of(output)
        is_free = self.has_default_sizes(output, "sd", "precision", "relative", "drift")
        return is_free and self.is_measured(output) and form is not None and form.options.shrink

    def is_measured(self, output: str) -> bool:
        return self.is_planned or output in self._measured

    def as_planned(self) -> "Specification":
        """Returns a problem that has no measurements with the bias and the noise that they would bring."""
        biases = bias_forms(self.arguments["discrepancy"], self.outputs, True)
        return replace(self, biases=biases, is_planned=True, has_lenders=False)

    @cached_property
    def _measured(self) -> set[str]:
        rows = self.measurements
        return set() if rows is None else {name for name in self.outputs if rows[name].notna().any()}

    @property
    def orthogonal(self) -> tuple[str, ...]:
        """The outputs whose bias is kept orthogonal to the simulator's slopes."""
        return tuple(name for form in self.biases if form.options.orthogonal for name in form.outputs)

    def group_bias_sizes(self, level: str) -> list[Any]:
        """Returns the stated size of that level's bias, by output: None to learn it, and 0 for none."""

        def size(output: str) -> Any:
            given = 0 if (form := self.bias_of(output)) is None else form.options.group
            if isinstance(given, Mapping) and not set(given).isdisjoint(self.levels):
                checks.require_known(given, self.levels, "The discrepancy's group", "a level of group")
                return given.get(level)
            return checks.by_output(given, self.outputs, "The discrepancy's group")[
                self.outputs.index(output)
            ]

        return list(map(size, self.outputs))

    @property
    def has_curve(self) -> bool:
        return self.simulator is not None and self.simulator.style == CURVE

    @property
    def is_called_singly(self) -> bool:
        if self.simulator is None:
            return False
        function = self.simulator.function
        return (
            not function.curve.vectorized
            if isinstance(function, Pointwise)
            else self.simulator.style == "floats"
        )

    @property
    def group(self) -> str | None:
        """The innermost level."""
        return self.levels[-1] if self.levels else None

    @cached_property
    def nesting(self) -> Nesting:
        return Nesting.of(self.levels, self.measurements)

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of the innermost groups that were measured."""
        return self.nesting.names[-1] if self.levels else ()

    @property
    def per_group(self) -> tuple[str, ...]:
        return tuple(name for name in self.calibration if self.variables[name].per_group is not None)

    @property
    def has_group_bias(self) -> bool:
        return any(size != 0 for level in self.levels for size in self.group_bias_sizes(level))

    @property
    def groups_differ(self) -> bool:
        """True if groups differ in a constant or in their bias. Otherwise a group is only a label."""
        return bool(self.per_group) or self.has_group_bias

    def arguments_of(self, quantity: str) -> tuple[str, ...]:
        """Returns the outputs and inputs that a derived quantity is made of.

        Anything else is made of itself.
        """
        return self.derived[quantity].arguments if quantity in self.derived else (quantity,)

    def varies_in_service(self, quantity: str) -> bool:
        steady = [*self.design, *(name for name in self.calibration if self.variables[name].varying is None)]
        return any(name not in steady for name in self.arguments_of(quantity))

    def noise_moves_parts(self, output: str) -> bool:
        """True if its noise is there, and is more than the gauge's."""
        noise = self.noise[self.outputs.index(output)]
        is_known = noise.sd is not None or (noise.stated is not None and noise.stated.sd is not None)
        return not noise.is_gauge and (
            noise.is_relative or (noise.sd != 0 and (is_known or self.is_measured(output)))
        )

    def parts_differ_in(self, quantity: str) -> bool:
        outputs = [name for name in self.arguments_of(quantity) if name in self.outputs]
        differ = self.groups_differ or self.scatter or self.is_stochastic
        if outputs and (differ or any(map(self.noise_moves_parts, outputs))):
            return True
        return any(name in (*self.scatter, *self.per_group) for name in self.arguments_of(quantity))

    def thinned_rows(self, most: int) -> np.ndarray:
        """Returns the places of up to `most` measurements, spread over the table.

        Each is drawn from its own stretch. A stride could fall in with the order, and see one gauge alone.
        """
        assert self.measurements is not None
        ends = np.unique(np.linspace(0, len(self.measurements), most + 1).astype(int))
        return np.random.default_rng(0).integers(ends[:-1], ends[1:])

    def of_rows(self, kept: np.ndarray) -> "Specification":
        """Returns the problem with only the measurements at those places, and on the same scales."""
        assert self.measurements is not None
        noise = tuple(each.of_rows(kept) for each in self.noise)
        return replace(self, measurements=self.measurements.iloc[kept], noise=noise)

    def select(self, names: Sequence[str]) -> list[Variable]:
        return [self.variables[name] for name in names]

    def sample(self, names: Sequence[str], cube: Tensor | None = None) -> Tensor:
        """Returns the named inputs at a `cube` of fractions of their priors, or else at a fixed one."""
        return probe_points(self.select(names), self.constraints, self.calibration, self.design, cube)

    @cached_property
    def ties(self) -> list[Tie]:
        """What ties the priors of calibration parameters together."""
        return ties_of(self.select(self.calibration), self.constraints)

    @cached_property
    def reading(self) -> Reading:
        """The way to read a further table of settings or measurements."""
        warps = {
            name: warp for name in self.sites + self.outputs if (warp := self.scale_of(name).warp) != LINEAR
        }
        categories = {v.name: v.categories for v in self.variables.values() if v.categories is not None}
        held = {v.name: v.low for v in self.variables.values() if v.is_held} | dict(self.unsimulated)
        span = (
            None
            if self.series is None
            else (self.variables[self.series].low, self.variables[self.series].high)
        )
        tables = {role: self.arguments[role] for role in ("runs", "measurements")}
        units = stated_units(tables, self.inputs + self.outputs, self.calibration)
        counts = {
            name: each.counts for name, each in zip(self.outputs, self.noise, strict=True) if each.counts
        }
        return Reading(
            self.series, categories, held, warps, span, self.dated, units, counts, self.records, self.steady
        ).of_runs(self.field, self.fidelity)

    @property
    def censoring(self) -> pd.DataFrame | None:
        """The side of each measurement, by output, as in `censoring_column`. None if none is censored."""
        columns = list(map(censoring_column, self.outputs))
        if self.measurements is None or not any(name in self.measurements for name in columns):
            return None
        return self.measurements.reindex(columns=columns, fill_value=0.0).set_axis(list(self.outputs), axis=1)

    @property
    def has_gaussian_noise(self) -> bool:
        """True if the noise is Gaussian, of a size that no parameter but its own moves, and not censored."""
        is_blurred = bool(self.site_errors) or (self.is_stochastic and not self.axes)
        return self.has_gaussian_tails and not is_blurred and not any(each.is_relative for each in self.noise)

    @property
    def has_gaussian_tails(self) -> bool:
        return self.censoring is None and not any(each.is_student or each.counts for each in self.noise)

    def columns(self, names: Sequence[str]) -> tuple[str, ...]:
        """Returns a label for each scaled column of the named inputs.

        A category has one for each of its values.
        """
        return tuple(
            label
            for v in self.select(names)
            for label in (
                [v.name] if v.categories is None else [f"{v.name} = {each}" for each in v.categories]
            )
        )

    def column_of(self, name: str) -> int:
        """Returns the place of a number among the scaled columns of the sites, or of all the inputs."""
        return self.columns(self.inputs).index(name)

    def scaling_of(self, names: Sequence[str]) -> Scaling:
        """Returns the scaling of the named inputs."""
        return self.input_scaling.select([self.inputs.index(name) for name in names])

    def scale_of(self, name: str) -> Scale:
        """Returns the scale of one input or output."""
        if name in self.outputs:
            return self.output_scaling.column(self.outputs.index(name))
        return self.input_scaling.column(self.inputs.index(name))

    @cached_property
    def physical_scaling(self) -> Scaling:
        """The outputs standardised without their transforms. Goals are judged on this scale."""
        return self.output_scaling.without_warps()

    def physical_scale(self, output: str) -> Scale:
        """Returns the scale on which goals judge an output, a derived quantity or a design variable."""
        if output in self.derived:
            return self.derived[output].scale
        if output in self.design:
            return Scale(0.0, self.physical_spread(output))
        return self.physical_scaling.column(self.outputs.index(output))

    def physical_spread(self, output: str) -> float:
        """Returns `spread` in the output's physical units."""
        if output in self.derived:
            return self.derived[output].spread
        if output in self.design:
            variable = self.variables[output]
            return (variable.high - variable.low) / math.sqrt(12) or abs(variable.low) or 1.0
        spread = self.physical_scale(output).unscale_difference(self.scaled_spread(output))
        seen = 0.0 if self.measurements is None else self.measurements[output].std()
        if self.scale_of(output).is_linear or not seen > 0:
            return spread
        # Undoing a logarithm can turn wide priors into a spread far beyond anything real.
        return min(spread, _MOST_OVER_MEASURED * float(seen))

    def modelled_name(self, output: str) -> str:
        """Returns a name such as "log(flow)", for a size that is on the transformed scale."""
        return output if (scale := self.scale_of(output)).is_linear else f"{scale.warp}({output})"

    def spread(self, output: str) -> float:
        """Returns the typical variation of an output, after any transform.

        Priors and findings are measured by it.
        """
        return self.spreads[self.outputs.index(output)]

    def scaled_spread(self, output: str) -> float:
        """Returns `spread` on the models' scale. It is one, unless a wild corner sets that scale."""
        return self.scale_of(output).scale_difference(self.spread(output))

    def input_tensor(self, frame: pd.DataFrame, names: Sequence[str], device: torch.device) -> Tensor:
        """Returns the named inputs as a unit-scaled tensor, `rows x names`."""
        return self.scaling_of(names).scale(_tensor(frame, names, device))

    def output_tensor(self, frame: pd.DataFrame, device: torch.device) -> Tensor:
        """Returns the outputs as a standardised tensor, `outputs x rows`."""
        return self.output_scaling.scale(_tensor(frame, self.outputs, device)).T.contiguous()

    def on_scales(
        self,
        variables: Mapping[str, Variable],
        input_scaling: Scaling,
        output_scaling: Scaling,
        spreads: tuple[float, ...],
    ) -> "Specification":
        """Returns the problem on the ranges and scales of earlier draws, or of an earlier emulator."""
        return replace(
            self,
            variables=variables,
            input_scaling=input_scaling,
            output_scaling=output_scaling,
            spreads=spreads,
            simulator=self.simulator and replace(self.simulator, scaling=input_scaling),
        )


def probe_points(
    variables: Sequence[Variable],
    constraints: Sequence[Linear],
    calibration: Sequence[str],
    design: Sequence[str],
    cube: Tensor | None = None,
) -> Tensor:
    """Returns points of the priors at which to try the simulator.

    They keep the calibration parameters' ties, and the design's constraints if one is an equality.
    """
    ties = ties_of([v for v in variables if v.name in calibration], constraints)
    if any(each.low == each.high and set(each.weights) <= set(design) for each in constraints):
        ties += ties_of([v for v in variables if v.name in design], constraints, "design")
    cube = sobol(PROBE_POINTS, len(variables), torch.device("cpu")) if cube is None else cube
    return tied_sample(variables, ties, cube)


def _tensor(frame: pd.DataFrame, names: Sequence[str], device: torch.device) -> Tensor:
    values = frame[list(names)].to_numpy(dtype=float).copy(order="C")
    return torch.as_tensor(values, dtype=torch.float64, device=device)
