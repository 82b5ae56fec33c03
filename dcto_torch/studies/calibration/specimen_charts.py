"""The figures that keep specimens apart: a fit for each, their population, and the residuals."""

import numpy as np
import pandas as pd

from dcto_torch.diagnostics.scoring import labels_of
from dcto_torch.models.fit import Fit
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specimens import in_natural_order
from dcto_torch.reporting.canvas import Chart, Panel
from dcto_torch.reporting.group_plots import Members, Overlay, Residuals
from dcto_torch.reporting.slices import Slice
from dcto_torch.studies.calibration import curves
from dcto_torch.studies.calibration.record import CalibrationRecord

# As many as can still be read on a page.
_MOST_PANELS, _MOST_CURVES, _MOST_OUTPUTS, _MOST_VARIABLES = 24, 60, 6, 4
# Measurements are drawn as separate curves if they hold this many settings of one variable for each of the
# rest.
_CURVE_POINTS = 8
# A curve that signals drive has peaks, which few steps would miss.
_MOST_DRIVEN_TIMES = 400
_SHARES = [0.05, 0.5, 0.95]


def natural_labels(spec: Specification) -> pd.Series | None:
    """Returns what tells one measured curve from the next: the group, or else any other settings."""
    rows = spec.measurements
    if rows is None or (along := _along(spec, rows)) is None:
        return None
    if spec.group is not None:
        return f"{spec.group} " + labels_of(spec, spec.group)
    others = [name for name in spec.sites if name not in (along, RECORD) and rows[name].nunique() > 1]
    if not others or rows.groupby(others)[along].nunique().median() < _CURVE_POINTS:
        return None
    return rows[others].apply(
        lambda row: ", ".join(curves.setting(spec, *each) for each in row.items()), axis=1
    )


def fit_by(fit: Fit, labels: pd.Series) -> Chart:
    """Draws a panel for each label and output. Every measurement is drawn as it was made."""
    spec, rows = fit.spec, fit.spec.measurements
    if rows is None or (along := _along(spec, rows)) is None:
        return Chart([])
    rows = rows[is_finite := rows[along] != spec.steady]
    labels = labels[is_finite]
    outputs, names = spec.outputs[:_MOST_OUTPUTS], in_natural_order(labels)
    shown = [
        names[j]
        for j in np.unique(np.linspace(0, len(names) - 1, _MOST_PANELS // len(outputs)).round().astype(int))
    ]
    apart = [name for name in (*spec.sites, *spec.levels) if name != along]
    pieces = [
        (label, piece)
        for label in shown
        for piece in (
            [each for _, each in rows[labels == label].groupby(apart)] if apart else [rows[labels == label]]
        )[:_MOST_CURVES]
    ]
    grids = [_grid(spec, piece, along) for _, piece in pieces]
    sites = pd.concat(grids, keys=range(len(grids)))
    tables = curves.at_sites(curves.thinned(fit, fit.compiled.footprint(len(sites))), sites)
    panels: list[Panel] = [
        Overlay(
            [
                _slice(spec, along, output, label, tables[output].loc[j], piece)
                for j, (own, piece) in enumerate(pieces)
                if own == label
            ]
        )
        for output in outputs
        for label in shown
    ]
    caption = "The band holds what each would really give, with 90% probability."
    caption += f" {len(shown)} of the {len(names)} are shown." * (len(shown) < len(names))
    return Chart(panels, caption)


def population(record: CalibrationRecord) -> Chart:
    """Draws a panel for each level and `PerGroup` parameter.

    A new member is of new groups at every outer level.
    """
    spec, summary, draws = record.fit.spec, record.summary(), record.fit.draws.frame()
    panels, columns = [], ["q05", "q50", "q95"]
    normals = np.random.default_rng(0).standard_normal((8, len(draws)))
    for depth, members in enumerate(spec.nesting.names if spec.groups else []):
        for variable in spec.select(spec.per_group):
            name = variable.name
            table = summary.loc[[f"{name}[{each}]" for each in members], columns].set_axis(list(members))
            spreads = draws[[spec.nesting.label("spread", name, level) for level in spec.levels[: depth + 1]]]
            median, moves = draws[name].to_numpy(), np.linalg.norm(spreads, axis=1) * normals
            new = np.quantile(median * np.exp(moves) if variable.is_positive else median + moves, _SHARES)
            typical = summary.loc[name, columns].tolist()
            panels.append(
                Members(name, spec.levels[depth], table, typical, new.tolist(), variable.is_positive)
            )
    return Chart(
        panels[:_MOST_PANELS], "One that lies far outside the pale band may not belong with the rest."
    )


def residuals(record: CalibrationRecord) -> Chart:
    spec, checked, panels = record.fit.spec, record.validation.measurements, []
    if spec.measurements is None:
        return Chart([])
    rows = spec.reading.named(spec.measurements)
    rows = rows.assign(**{level: labels_of(spec, level) for level in spec.levels})
    names = [name for name in (*spec.levels, *spec.sites) if name != RECORD and rows[name].nunique() > 1][
        :_MOST_VARIABLES
    ]
    for output, table in list(checked.groupby("output", sort=False))[:_MOST_OUTPUTS]:
        z = table["z"].to_numpy()
        panels.append(Residuals(output, f"predicted {output}", table["predicted"], z))
        for name in names:
            x = rows.loc[table["row"], name]
            is_named = name in spec.levels or name in spec.reading.categories
            panels.append(
                Residuals(
                    output, name, x.astype(pd.CategoricalDtype(in_natural_order(x))) if is_named else x, z
                )
            )
    return Chart(
        panels,
        "Each error is in standard deviations of its prediction. A trend, or a scatter that grows, is "
        "something that the model lacks.",
        len(names) + 1,
    )


def _along(spec: Specification, rows: pd.DataFrame) -> str | None:
    """Returns the series, or else the variable that takes most values within a group."""
    if spec.series is not None or not spec.sites:
        return spec.series
    counts = rows[list(spec.sites)].nunique()
    within = (
        counts if spec.group is None else rows.groupby(list(spec.levels))[list(spec.sites)].nunique().mean()
    )
    return max(spec.sites, key=lambda name: (within[name], counts[name]))


def _grid(spec: Specification, piece: pd.DataFrame, along: str) -> pd.DataFrame:
    """Returns a curve's own settings, and enough between them to draw it."""
    steps = np.unique(piece[along])
    if spec.variables[along].levels is None:
        most = curves.STEPS if spec.records is None else _MOST_DRIVEN_TIMES
        steps = np.union1d(steps[:: -(-len(steps) // most)], np.linspace(steps[0], steps[-1], curves.STEPS))
    columns = [*spec.sites, *spec.levels]
    return pd.DataFrame(piece[columns].iloc[0].to_dict() | {along: steps}, index=steps)


def _slice(
    spec: Specification, along: str, output: str, title: str, curve: pd.DataFrame, piece: pd.DataFrame
) -> Slice:
    seen = piece.dropna(subset=output)
    return Slice(
        along,
        output,
        curve,
        title,
        seen.set_index(along)[output],
        dates=curves.holds_dates(spec, along),
        listed=spec.variables[along].levels is not None,
        calibrated=bool(spec.calibration),
        sides=None if spec.censoring is None else spec.censoring.loc[seen.index, output].to_numpy(),
        **curves.axis_of(spec, along, output),
    )
