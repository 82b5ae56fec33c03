"""The figures of a calibration. A chart with nothing to show has no panels."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.stats import norm

from dcto_torch.diagnostics.scoring import labels_of
from dcto_torch.diagnostics.sensitivity import sensitivity
from dcto_torch.errors import InputError, require_choice
from dcto_torch.gp.points import Points
from dcto_torch.models.fit import Fit, PosteriorSample
from dcto_torch.models.parameters import tied_names
from dcto_torch.problem.counts import trials_column
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable
from dcto_torch.reporting.canvas import Chart, Panel, figure_of
from dcto_torch.reporting.check_plots import Parity, Shares
from dcto_torch.reporting.parameter_plots import Histogram, Trace, VaryingParameter
from dcto_torch.reporting.settling_plots import EmulatorShare, Settling
from dcto_torch.reporting.slices import Slice
from dcto_torch.studies.calibration import curves, field_charts, specimen_charts
from dcto_torch.studies.calibration.record import CalibrationRecord, PosteriorRecord

# As many panels as can still be read on a page.
_MOST_PARAMETERS, _MOST_OUTPUTS, _MOST_SLICES, _MOST_TRACES = 48, 12, 12, 3
# More than a panel has pixels.
_MOST_TIMES = 2_000


def overview(record: CalibrationRecord) -> Chart:
    return Chart([*parameters(record).panels, *fit_to_data(record).panels])


def parameters(record: PosteriorRecord) -> Chart:
    fit, draws, summary = record.fit, record.fit.draws.frame(), record.summary()
    panels: list[Panel] = []
    for variable in fit.spec.select(fit.spec.calibration[:_MOST_PARAMETERS]):
        name = variable.name
        if variable.varying is not None:
            panels += _varying(fit, variable)
        elif not variable.is_held:
            estimate = summary.loc[name, "mean"] if fit.settings.method == "map" else None
            prior = (
                _prior(variable)
                if variable.joint or name not in tied_names(fit.spec)
                else _sampled_prior(fit.spec, name)
            )
            panels.append(Histogram(name, draws[name].to_numpy(), prior, estimate, variable.is_log))
    caption = "The line is what was known before the measurements, and the blue is what is known after them."
    return Chart(panels, caption + _shown(_MOST_PARAMETERS, len(fit.spec.calibration), "parameters"))


def fit_to_data(record: CalibrationRecord) -> Chart:
    fit, spec = record.fit, record.fit.spec
    if (labels := specimen_charts.natural_labels(spec)) is not None:
        return specimen_charts.fit_by(fit, labels)
    outputs = spec.outputs[:_MOST_OUTPUTS]
    varied = [
        variable.name
        for variable in spec.select(spec.sites)
        if variable.low < variable.high and variable.name != RECORD
    ]
    names = sorted(varied, key=lambda name: name not in spec.axes)[: max(_MOST_SLICES // len(outputs), 1)]
    steps = {name: _steps(spec, name) for name in names}
    measured = 0 if spec.measurements is None else len(spec.measurements)
    fit = curves.thinned(fit, fit.compiled.footprint(sum(map(len, steps.values())) + 2 * measured))
    offsets = curves.residuals(fit) if measured and len(varied) > 1 else None
    tables = {name: curves.at_sites(fit, _sites_along(spec, name, steps[name])) for name in names}
    compared = _against_measurements(fit) if measured else {}
    panels: list[Panel] = []
    for output in outputs:
        panels += [_slice(spec, name, output, tables[name][output], offsets) for name in names]
        if output in compared:
            panels.append(Parity(output, "measured", compared[output], "fitted, with 90% for a measurement"))
    caption = "The band holds what the real system would give, with 90% probability."
    caption += " The simulator alone is not corrected for its bias." * spec.biased
    if offsets is not None:
        caption += " A measurement from other settings is drawn at its distance from its own prediction."
    caption += _shown(len(outputs), len(spec.outputs), "outputs")
    return Chart(panels, caption + _shown(len(names), len(varied), "variables"))


def validation(record: CalibrationRecord) -> Chart:
    checked, reach = record.validation, norm.ppf((1 + curves.LEVEL) / 2)
    panels = []
    for output in record.fit.spec.outputs[:_MOST_OUTPUTS]:
        for source, table in (("simulated", checked.runs), ("measured", checked.measurements)):
            rows = table[table["output"] == output].set_index("row").rename(columns={"predicted": "mean"})
            if "lower" not in rows:
                rows = rows.assign(
                    lower=rows["mean"] - reach * rows["sd"], upper=rows["mean"] + reach * rows["sd"]
                )
            panels += [Parity(output, source, rows, "left out, with its 90% interval")] * (not rows.empty)
    caption = "Each value is predicted from all the others. About nine bars in ten should touch the line."
    return Chart(panels, caption + _shown(_MOST_OUTPUTS, len(record.fit.spec.outputs), "outputs"))


def sobol_indices(record: CalibrationRecord, indices: pd.DataFrame | None = None) -> Chart:
    table, outputs = (
        sensitivity(record.fit, curves.LEVEL) if indices is None else indices,
        record.fit.spec.outputs,
    )
    caption = (
        "The share of the simulator's variation that each input causes, over the ranges (Sobol indices)."
    )
    panels = [Shares(output, table.loc[output]) for output in outputs[:_MOST_OUTPUTS]]
    return Chart(panels, caption + _shown(_MOST_OUTPUTS, len(outputs), "outputs"))


def chains(record: PosteriorRecord) -> Chart:
    draws = record.fit.draws
    ess = draws.convergence.ess
    slowest = [index for index in np.argsort(ess)[:_MOST_TRACES] if np.isfinite(ess[index])]
    caption = "Four chains of the parameters that mixed most slowly. They should overlap and show no trend."
    return Chart([Trace(draws.names[index], draws.values[index]) for index in slowest], caption)


def settling(record: CalibrationRecord) -> Chart:
    spec, spending = record.fit.spec, record.fit.spending
    if spending is None:
        return Chart([])
    waves = spending.waves
    runs, quantiles = (
        np.array([wave.runs for wave in waves]),
        np.stack([wave.quantiles for wave in waves], -1),
    )
    panels: list[Panel] = [
        Settling(variable.name, runs, quantiles[:, j], variable.is_log)
        for j, variable in enumerate(spec.select(spec.calibration[:_MOST_PARAMETERS]))
        if not variable.is_held
    ]
    shares = {"of a prediction's variance": np.array([wave.of_predictions for wave in waves])}
    shares |= (
        {"of a parameter's variance": np.array([wave.of_parameters for wave in waves])} if panels else {}
    )
    caption = "The posterior after each wave of runs. It has settled when the last few waves agree."
    return Chart([*panels, EmulatorShare(runs, shares)], caption)


def _shown(most: int, count: int, what: str) -> str:
    return f" The first {most} of the {count} {what} are shown." if most < count else ""


def _quantiles(variable: Variable, shares: np.ndarray) -> np.ndarray:
    return variable.prior.quantiles(torch.tensor(shares, dtype=torch.float64, device="cpu")).numpy()


def _prior(variable: Variable) -> pd.Series:
    # A prior with no quantile function has its quantiles from a grid, which finer steps would show as noise.
    shares = norm.cdf(np.linspace(-2.8, 2.8, 81 if variable.prior.correction is None else 21))
    return pd.Series(_quantiles(variable, shares), shares)


def _sampled_prior(spec: Specification, name: str) -> pd.Series:
    shares = np.linspace(0, 1, 9)
    return pd.Series(
        np.quantile(spec.sample(spec.calibration)[:, spec.calibration.index(name)], shares), shares
    )


def _varying(fit: PosteriorSample, variable: Variable) -> Iterator[VaryingParameter]:
    assert variable.varying is not None
    model = next(each for each, _ in fit.compiled.experiments if variable.name in each.fields)
    spec, field = model.spec, model.fields[variable.name]
    weights = fit.evenly(min(fit.count, 1000))[f"field/{variable.name}"]
    low, high = _quantiles(variable, np.array([0.05, 0.95]))
    for name in variable.varying.over:
        sites = _sites_along(spec, name, curves.steps_along(spec, name))
        scaled = field(Points.of(spec.input_tensor(sites, spec.sites, fit.settings.device)), weights)
        values = spec.scaling_of([variable.name]).unscale(scaled)[..., 0].cpu().numpy()
        lower, upper = np.quantile(values, [0.05, 0.95], axis=0)
        curve = pd.DataFrame({"mean": values.mean(0), "lower": lower, "upper": upper}, sites.index)
        yield VaryingParameter(variable.name, name, curve, (low, high), curves.holds_dates(spec, name))


def _steps(spec: Specification, name: str) -> np.ndarray:
    """Returns the points along an axis.

    A series is drawn at its own times, since even steps would miss its peaks.
    """
    if name != spec.series:
        return curves.steps_along(spec, name, 121 if len(spec.sites) == 1 else curves.STEPS)
    if spec.runs is None and spec.records is None:
        return curves.steps_along(spec, name, 200)
    times = curves.own_times(spec)
    return times[:: -(-len(times) // _MOST_TIMES)]


def _middle(spec: Specification) -> dict[str, float]:
    """Returns a typical site: the median of the measurements, or else the middle of each range."""
    if spec.measurements is not None:
        return spec.measurements[list(spec.sites)].quantile(0.5, interpolation="lower").to_dict()
    return {name: float(curves.steps_along(spec, name, 3)[:2][-1]) for name in spec.sites}


def _sites_along(spec: Specification, name: str, steps: np.ndarray) -> pd.DataFrame:
    sites = pd.DataFrame(_middle(spec), index=steps)
    sites[name] = steps
    return sites


def _slice(
    spec: Specification, name: str, output: str, curve: pd.DataFrame, offsets: pd.DataFrame | None
) -> Slice:
    points, measurements = None, spec.measurements
    if measurements is not None and offsets is None:
        measurements = measurements[measurements[name] != spec.steady]
    if measurements is not None:
        points = (
            measurements.set_index(name)[output].dropna()
            if offsets is None
            else curves.on_curve(spec.scale_of(output), curve, measurements[name], offsets[output])
        )
    held = [
        curves.setting(spec, other, value)
        for other, value in _middle(spec).items()
        if other not in (name, RECORD)
    ]
    title = "" if not held else f"At {', '.join(held)}" if len(held) <= 2 else "At typical other settings"
    listed = spec.variables[name].levels is not None
    dates, calibrated = curves.holds_dates(spec, name), bool(spec.calibration) and measurements is not None
    moved, height = offsets is not None, curves.least_height(spec, output)
    sides = None
    if spec.censoring is not None and measurements is not None and not moved:
        sides = spec.censoring.loc[measurements[output].dropna().index, output].to_numpy()
    axis = curves.axis_of(spec, name, output)
    return Slice(
        name, output, curve, title, points, moved, dates, listed, calibrated, height, sides=sides, **axis
    )


def _against_measurements(fit: Fit) -> dict[str, pd.DataFrame]:
    measurements = fit.spec.measurements
    assert measurements is not None
    plain = fit.spec.reading.named(measurements)[list(fit.spec.outputs)]
    plain = plain if fit.spec.censoring is None else plain.where(fit.spec.censoring == 0)
    tables = curves.at_sites(fit, measurements, "measurement")
    for output in fit.spec.reading.counts if fit.spec.biased else ():
        tables[output]["simulator"] *= measurements[trials_column(output)]
    return {
        output: table.assign(observed=plain[output].to_numpy()).dropna(subset="observed")
        for output, table in tables.items()
        if plain[output].notna().any()
    }


# Each kind, with the reason why it may have nothing to show.
KINDS: dict[str, tuple[Callable[[CalibrationRecord], Chart], str]] = {
    "calibration": (overview, "has no variables to draw"),
    "parameters": (parameters, "has no calibration parameters"),
    "fit": (fit_to_data, "has no measurements, controls or design variables"),
    "field": (field_charts.maps, "has no field"),
    "residuals": (specimen_charts.residuals, "has no measurements"),
    "population": (specimen_charts.population, "has no measured PerGroup parameter"),
    "cross-validation": (validation, "has no runs and no measurements"),
    "sensitivity": (sobol_indices, "has no outputs"),
    "chains": (chains, "was not calibrated by sampling"),
    "settling": (settling, "has no Expensive simulator"),
}


def plot(record: CalibrationRecord, kind: str, by: str | None = None) -> Figure:
    require_choice("kind", kind, KINDS)
    make, reason = KINDS[kind]
    if by is not None and kind != "fit":
        raise InputError('by is only for the "fit" plot.')
    chart = (
        make(record)
        if by is None
        else specimen_charts.fit_by(record.fit, f"{by} " + labels_of(record.fit.spec, by))
    )
    if not chart.panels:
        raise InputError(f'There is no "{kind}" plot, because this problem {reason}. Try another kind.')
    return figure_of(chart)
