"""From the arguments of `Problem` to a `Specification`: read the tables, check it all, and fix the scales."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError, require_choice
from dcto_torch.findings import Finding
from dcto_torch.problem import checks, coherence, data, gauges
from dcto_torch.problem.biases import bias_forms, check_discrepancy
from dcto_torch.problem.counts import Counts
from dcto_torch.problem.curve import Curve, steady_time
from dcto_torch.problem.derived import derived_quantities, parsed_formulas
from dcto_torch.problem.expensive import Expensive
from dcto_torch.problem.fidelity import commensurate
from dcto_torch.problem.fitted_model import FittedModel
from dcto_torch.problem.forms import Choice, Log, PerGroup
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.labels import categories_in
from dcto_torch.problem.noise import (
    noise_columns,
    require_site_errors,
    resolve_noise,
    site_errors,
    stated_noise,
    with_form,
)
from dcto_torch.problem.options import Emulator, own_copy
from dcto_torch.problem.probing import probe, survey
from dcto_torch.problem.reading import Reading, span_of_dates
from dcto_torch.problem.repeats import with_repeats_counted_once
from dcto_torch.problem.scaling import Scaling, warped
from dcto_torch.problem.signals import RECORD, Records, refuse_changing_controls
from dcto_torch.problem.specification import Specification, probe_points
from dcto_torch.problem.specimens import checked_levels, scatter_errors
from dcto_torch.problem.spread import spread_of
from dcto_torch.problem.units import stated_units
from dcto_torch.problem.unsimulated import ignoring, middles_of
from dcto_torch.problem.variables import Variable, declared, make_variable
from dcto_torch.problem.warps import LINEAR, LOG, TRANSFORMS, WARPS
from dcto_torch.tables import Table, read_table

ROLES = ("controls", "design", "calibration")


def specify(given: Mapping[str, Any]) -> Specification:
    """Checks every argument of `Problem`, reads the tables, and fixes the scales."""
    roles, series, constraints = _roles(given), given["series"], coherence.as_listed(given["constraints"])
    outputs, discrepancy, emulator = (
        tuple(declared(given["outputs"], "outputs")),
        given["discrepancy"],
        given["emulator"],
    )
    coherence.check_roles(roles, outputs)
    check_discrepancy(discrepancy, outputs)
    coherence.check_sources(given["runs"], given["simulator"], emulator)
    coherence.check_pairs(given)
    field, fidelity = _field(given), coherence.checked_fidelity(given, [*chain(*roles.values()), *outputs])
    levels = checked_levels(given["group"], [*(name for named in roles.values() for name in named), *outputs])
    tables = {
        role: None if given[role] is None else read_table(given[role], role)
        for role in ("runs", "measurements")
    }
    stated_units(
        tables, [*(name for named in roles.values() for name in named), *outputs], roles["calibration"]
    )
    stated_roles = roles = _with_categories(roles, tables, [series, *field])
    errors, noise_sd = site_errors(given["noise_sd"], [*roles["controls"], *roles["design"]])
    stated, sds = stated_noise(given["noise"], noise_sd, outputs)
    counts = {name: each for name, each in zip(outputs, stated, strict=True) if isinstance(each, Counts)}
    warps, is_curve = _transforms(given["transform"], outputs, counts), isinstance(given["simulator"], Curve)
    reading = _reading(roles, series, dict(zip(outputs, warps, strict=True)))
    dates = span_of_dates([table for table in tables.values() if table is not None], series)
    reading = replace(
        reading, span=dates, dated=dates is not None, counts=counts, steady=np.inf if is_curve else None
    ).of_runs(field, fidelity)
    coherence.check_field(field, roles, reading.categories)
    if given["signals"]:
        reading = _with_records(reading, given, roles, outputs, levels, tables["measurements"])
        assert reading.records is not None
        if is_curve:
            numbers = range(len(reading.records.known))
            roles = roles | {"controls": roles["controls"] | {RECORD: Choice(numbers) if numbers[1:] else 0}}
    controls, design, calibration = (tuple(role) for role in roles.values())
    sites, options = controls + design, own_copy(emulator) if isinstance(emulator, Emulator) else Emulator()
    known = (*sites, *calibration, *outputs)
    formulas = parsed_formulas(given["derived"], known, (*known, *levels))
    in_formulas = {
        n: each
        for n, each in roles["calibration"].items()
        if any(n in f.arguments for f in formulas.values())
    }
    function = ignoring(given["simulator"], in_formulas)
    unsimulated = middles_of(in_formulas, tables["runs"] if function is None else None)
    reading = replace(reading, held={**reading.held, **unsimulated})

    runs, fields, measurements = None, None, None
    findings: list[Finding] = []
    if (table := tables["measurements"]) is not None:
        named = [*noise_columns(sds, outputs), *errors.values(), *(each.trials for each in counts.values())]
        extra = list(dict.fromkeys(name for name in named if isinstance(name, str) and name not in sites))
        measurements, findings = data.clean_measurements(table, sites, outputs, extra, reading, levels)
        require_site_errors(errors, table.label, measurements)
        if (
            series
            and coherence.takes_curves(given["simulator"])
            and given["signals"] is None
            and not table.is_clean
        ):
            refuse_changing_controls(
                table.label, measurements, series, [n for n in controls if n not in (series, *field)]
            )
    if tables["runs"] is not None:
        runs, fields, dropped = data.clean_runs(
            tables["runs"], sites + calibration, outputs, reading, measurements, options.stochastic, fidelity
        )
        findings = dropped + findings
    if field and table is not None and measurements is not None:
        tests = [*(name for name in sites if name not in field), *levels]
        measurements = gauges.placed(measurements, table.label, reading, fields, tests)
    noise = resolve_noise(sds, given["noise_covariance"], outputs, tables["measurements"], measurements)

    if runs is None and given["simulator"] is None:
        coherence.require_ranges(roles)
    logged = measurements if reading.records is None else reading.records.measured
    variables = {
        name: make_variable(name, each, role, _span(name, runs, logged if name == series else measurements))
        for role, named in roles.items()
        for name, each in named.items()
    }
    if is_curve and measurements is not None:
        measurements[series] = measurements[series].replace(np.inf, steady_time(variables[series]))
    coherence.check_references(variables, constraints, roles)
    biases = bias_forms(discrepancy, outputs, measurements is not None)
    if not sites and any(not isinstance(form.options.kernel, str) for form in biases):
        raise InputError(
            "The discrepancy has a GPyTorch kernel, but there are no controls or design variables for it to "
            "be a function of. Leave the kernel out."
        )
    scaling = _input_scaling(variables, calibration, series, runs, measurements)
    physical = probe_points(list(variables.values()), constraints, calibration, design)

    simulator, model = None, None
    expensive = function if isinstance(function, Expensive) else None
    measured = np.empty((0, len(outputs))) if measurements is None else measurements[list(outputs)].to_numpy()
    if runs is not None:
        simulated = commensurate(runs, outputs, fidelity)
    elif expensive is not None:
        # These scales serve only the checks. The problem is stated again once it has runs.
        simulated = np.vstack([measured, np.outer([0.25, 0.75], np.ones(len(outputs)))])
    else:
        if given["simulator"] is None:
            model = FittedModel.checked(emulator, tuple(variables), outputs, physical)
            simulator = ArrayFunction(model.mean, tuple(variables), outputs, scaling, "torch")
        else:
            simulator = probe(
                function,
                variables,
                outputs,
                scaling,
                physical,
                reading,
                measurements,
                bool(levels),
            )
        simulated, failures = survey(simulator, scaling.scale(physical), warps, reading)
        findings += failures
    columns = _warped_columns(simulated, warps), _warped_columns(measured, warps)
    typical = _typical_values(tuple(variables), physical.numpy(), outputs, simulated)
    spec = Specification(
        arguments={**given, **stated_roles, **tables, "outputs": outputs, "constraints": constraints}
        | ({} if isinstance(given["group"], str | None) else {"group": levels})
        | {"field": field or None},
        controls=controls,
        design=design,
        calibration=calibration,
        outputs=outputs,
        series=series,
        dated=reading.dated,
        variables=variables,
        constraints=constraints,
        runs=runs,
        measurements=measurements,
        noise=tuple(with_form(*each, measurements) for each in zip(noise, stated, outputs, strict=True)),
        has_memory=False,
        emulator=options,
        biases=biases,
        simulator=simulator,
        expensive=expensive,
        model=model,
        input_scaling=scaling,
        output_scaling=Scaling.to_standard(*columns, warps, robust=model is None and simulator is not None),
        spreads=tuple(map(spread_of, *columns)),
        findings=tuple(findings),
        levels=levels,
        derived=derived_quantities(formulas, typical, reading.categories),
        scatter=scatter_errors(given["scatter"], {name: variables[name] for name in design}),
        site_errors=errors,
        records=reading.records,
        field=field,
        fields=fields,
        fidelity=fidelity,
        unsimulated=unsimulated,
    )
    spec = replace(spec, has_memory=_has_memory(spec))
    coherence.check_noise(spec)
    coherence.check_groups(spec)
    coherence.check_expensive(spec)
    coherence.check_levels(spec)
    # An archive holds the rows that were counted.
    is_counted = tables["measurements"] is None or tables["measurements"].is_clean
    return spec if is_counted else with_repeats_counted_once(spec)


def respecify(spec: Specification, **changes: Any) -> Specification:
    """Returns the problem stated again with some arguments changed."""
    checks.require_known(changes, list(spec.arguments), "replace", "an argument of Problem")
    return replace(specify({**spec.arguments, **changes}), has_lenders=spec.has_lenders)


def _roles(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    roles, series = {role: declared(given[role], role) for role in ROLES}, given["series"]
    if series is not None:
        if not isinstance(series, str):
            raise InputError(f'series is {series!r}. Give the name of one column, such as "time".')
        roles["controls"].setdefault(checks.names(series, "series")[0], None)
    for name in _field(given):
        roles["controls"].setdefault(name, None)
    return roles


def _field(given: Mapping[str, Any]) -> tuple[str, ...]:
    return () if given["field"] is None else tuple(checks.names(given["field"], "field"))


def _with_categories(
    roles: dict[str, dict[str, Any]], tables: Mapping[str, Table | None], axes: Sequence[str | None]
) -> dict[str, dict[str, Any]]:
    """Makes a `Choice` of each control or design variable that has no range and is a column of text."""
    for named in (roles["controls"], roles["design"]):
        for name, stated in named.items():
            if stated is None and name not in axes and (found := categories_in(name, **tables)):
                named[name] = Choice(found)
    return roles


def _transforms(given: Any, outputs: Sequence[str], counts: Mapping[str, Counts]) -> list[str]:
    names = dict(zip(outputs, checks.by_output(given, outputs, "transform"), strict=True))
    for output, name in ((output, name) for output, name in names.items() if name is not None):
        require_choice("transform", name, TRANSFORMS)
        if output in counts:
            raise InputError(
                f'"{output}" is a count, which is modelled on a log scale already. Drop its transform.'
            )
    return [counts[output].warp if output in counts else name or LINEAR for output, name in names.items()]


def _with_records(
    reading: Reading,
    given: Mapping[str, Any],
    roles: Mapping[str, Mapping[str, Any]],
    outputs: Sequence[str],
    levels: Sequence[str],
    table: Table | None,
) -> Reading:
    """Returns the reading with the records of the measurements."""
    names, sites = tuple(checks.names(given["signals"], "signals")), [*roles["controls"], *roles["design"]]
    coherence.check_signals(given, names, [*sites, *roles["calibration"], *outputs, *levels])
    assert table is not None
    records = Records(str(reading.series), names, tuple(n for n in (*sites, *levels) if n != reading.series))
    reading = replace(reading, records=records)
    rows = reading.logged(table, reading.columns(table, sites))
    rows[RECORD] = records.numbered(table.label, rows)
    if len(records.known) > 1 and not isinstance(given["simulator"], Curve):
        raise InputError(
            f"The measurements hold {len(records.known)} records with different signals, and an "
            "emulator stands "
            "for one. State each as a problem of its own, and give calibrate a dict of them."
        )
    return replace(reading, records=replace(records, measured=rows))


def _reading(roles: Mapping[str, Mapping[str, Any]], series: str | None, warps: Mapping[str, str]) -> Reading:
    stated = {
        name: each.prior if isinstance(each, PerGroup) and isinstance(each.prior, Log) else each
        for named in roles.values()
        for name, each in named.items()
    }
    categories = {
        n: tuple(c.values)
        for n, c in stated.items()
        if isinstance(c, Choice) and isinstance(c.values[0], str)
    }
    held = {
        name: value for name, each in stated.items() if (value := checks.held_value(name, each)) is not None
    }
    logs = {name: LOG for name, each in stated.items() if isinstance(each, Log)}
    return Reading(
        series, categories, held, logs | {name: warp for name, warp in warps.items() if warp != LINEAR}
    )


def _input_scaling(
    variables: Mapping[str, Variable],
    calibration: Sequence[str],
    series: str | None,
    runs: pd.DataFrame | None,
    measurements: pd.DataFrame | None,
) -> Scaling:
    """Maps the runs' stretch to [0, 1], since the emulator's priors refer to it.

    A log-normal or log-uniform prior implies a log scale for the emulator, if the data allow one.
    """
    spans, warps = [], []
    for name, variable in variables.items():
        span, least = _span(name, runs), (_span(name, runs, measurements) or (1, 1))[0]
        span = (0.0, 1.0) if name == RECORD else span
        spans.append(span if span is not None and span[0] < span[1] else (variable.low, variable.high))
        is_implied = name != series and least > 0 and (runs is not None or name in calibration)
        warps.append(LOG if variable.is_log and (variable.distribution is None or is_implied) else LINEAR)
    return Scaling.to_unit_cube(
        spans, warps, [len(variable.categories or ()) for variable in variables.values()]
    )


def _typical_values(
    inputs: Sequence[str], points: np.ndarray, outputs: Sequence[str], simulated: np.ndarray
) -> dict[str, np.ndarray]:
    """Returns as many values of each input and each output.

    They set scales, so the two need not belong together.
    """
    known = [np.resize(column[np.isfinite(column)], len(points)) for column in simulated.T]
    return dict(zip(inputs, points.T, strict=True)) | dict(zip(outputs, known, strict=True))


def _warped_columns(values: np.ndarray, warps: Sequence[str]) -> list[np.ndarray]:
    return [
        warped(each[~np.isnan(each)], WARPS[warp].forward) for each, warp in zip(values.T, warps, strict=True)
    ]


def _has_memory(spec: Specification) -> bool:
    """True for a series whose errors the user has given no form.

    An orthogonal bias asks for least squares, which errors with a memory would turn into a fit of the steps.
    """
    is_unstated = all(noise.covariance is None and noise.stated is None for noise in spec.noise)
    return spec.series is not None and is_unstated and spec.has_gaussian_noise and not spec.orthogonal


def _span(name: str, *frames: pd.DataFrame | None) -> tuple[float, float] | None:
    columns = [frame[name] for frame in frames if frame is not None and name in frame]
    if not (columns := [finite for each in columns if len(finite := each[each != np.inf])]):
        return None
    return float(min(column.min() for column in columns)), float(max(column.max() for column in columns))
