"""What has been asked for, measured and failed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag

from dcto_torch.design.space import is_searched_by_decades
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.problem.forms import Varying
from dcto_torch.problem.reading import censoring_column
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import respecify
from dcto_torch.simulation.run_table import unused
from dcto_torch.tables import Table
from dcto_torch.tables.table import name_key

# As a share of each range. A rig is set to round numbers, so a result this near answers a pending experiment.
ROUNDING = 0.02


@dataclass(frozen=True)
class ExperimentLog:
    """`start` is the problem before anything was `told`.

    `pending` and `failed` have a row for each experiment, and `reasons` says why each failure gave no result.
    """

    start: Specification
    told: pd.DataFrame
    pending: pd.DataFrame
    failed: pd.DataFrame
    reasons: tuple[str, ...] = ()

    @classmethod
    def opened(cls, spec: Specification) -> "ExperimentLog":
        """With the ranges pinned where they are, and a robust discrepancy unless the user stated one."""
        changes: dict[str, Any] = {
            role: {name: _pinned(spec, name, given) for name, given in spec.arguments[role].items()}
            for role in ("controls", "design", "calibration")
        }
        if spec.arguments["discrepancy"] is None:
            changes["discrepancy"] = "robust"
        settings = pd.DataFrame(columns=settings_of(spec), dtype=float)
        told = pd.DataFrame(columns=columns_of(spec), dtype=float)
        return cls(respecify(spec, **changes), told, settings, settings)

    def spec(self) -> Specification:
        """The problem with every measurement so far."""
        start = self.start
        if self.told.empty:
            return start
        # A matrix describes the first measurements. Later ones are independent, with their average variance.
        matrices = {
            name: block_diag(noise.covariance, noise.sd**2 * np.eye(len(self.told)))
            for name, noise in zip(start.outputs, start.noise, strict=True)
            if noise.covariance is not None and noise.sd is not None
        }
        spec = respecify(
            start, measurements=start.reading.named(self.rows()), noise_covariance=matrices or None
        )
        dropped = [f for f in start.findings if f.code == "rows-dropped" and f not in spec.findings]
        # The emulator and the particles live on these scales, so the new rows must not move them.
        spec = spec.on_scales(start.variables, start.input_scaling, start.output_scaling, start.spreads)
        return replace(spec, findings=(*spec.findings, *dropped), first_release=start.first_release)

    def failures(self) -> pd.DataFrame:
        return self.start.reading.named(self.failed).assign(
            **{unused("reason", list(self.failed)): list(self.reasons)}
        )

    def rows(self) -> pd.DataFrame:
        """Every measurement: the problem's own, then those told."""
        return _stacked(self.start.measurements, self.told, self._flags)

    @property
    def _flags(self) -> list[str]:
        """The columns that mark censored cells. Each is there only from the first such cell on."""
        return list(map(censoring_column, self.start.outputs))

    def measured(self) -> pd.DataFrame:
        """The settings of each experiment that gave a result."""
        rows = self.rows()[settings_of(self.start)]
        return rows if self.start.series is None else rows.drop_duplicates()

    def with_pending(self, experiments: pd.DataFrame) -> "ExperimentLog":
        return replace(self, pending=_stacked(self.pending, experiments))

    def without_own(self) -> "ExperimentLog":
        """Without the rows told that the problem has too, each as often as it has them."""
        if self.start.measurements is None or self.told.empty:
            return self
        names = [*self.start.sites, *self.start.outputs]
        own, told = (
            rows[names].assign(**{unused("n", names): rows.groupby(names, dropna=False).cumcount()})
            for rows in (self.start.measurements, self.told)
        )
        are_new = ~pd.concat([own, told]).duplicated().to_numpy()[len(own) :]
        return replace(self, told=self.told[are_new].reset_index(drop=True))

    def with_results(
        self, rows: pd.DataFrame, reason: str, answers: pd.DataFrame | None = None
    ) -> "ExperimentLog":
        """An experiment in `rows` that has no output failed for that `reason`.

        `answers` are the pending experiments that gave these rows, where that is known.
        """
        names, gave = settings_of(self.start), rows[list(self.start.outputs)].notna().any(axis=1)
        experiments, succeeded = rows[names], gave
        if self.start.series is not None:
            first = ~experiments.duplicated()
            succeeded = gave.groupby([rows[name] for name in names]).transform("any")[first]
            experiments = experiments[first]
        failed = experiments[~succeeded]
        return ExperimentLog(
            self.start,
            _stacked(self.told, rows[gave], self._flags),
            self._unanswered(experiments if answers is None else answers),
            _stacked(self.failed, failed),
            self.reasons + (reason,) * len(failed),
        )

    def fractions(self, settings: pd.DataFrame) -> np.ndarray:
        """Each column as a share of its variable's range, or of its decades if the search goes by them."""
        shares = torch.tensor(settings.to_numpy(float), device="cpu")
        for column, variable in zip(shares.T, self.start.select(list(settings.columns)), strict=True):
            by_decades = is_searched_by_decades(self.start, variable.name)
            own = variable.decades_of(column) if by_decades else variable.fraction_of(column)
            column[:] = column if variable.categories else own.nan_to_num(-1.0, 2.0, -1.0)
        return shares.numpy()

    def findings(self, is_risky: bool) -> list[Finding]:
        """`is_risky` says that the recommended design lies where experiments fail."""
        if not self.reasons:
            return []
        last = self.start.reading.named(self.failed).iloc[-1].items()
        where = ", ".join(
            f"{name}={value if isinstance(value, str) else format(value, '.7g')}" for name, value in last
        )
        risk = (
            "and the design that it recommends lies among them"
            if is_risky
            else "so it may recommend a design that fails too"
        )
        message = (
            f"Experiments with no result: {len(self.failed)}. The last, at {where}, {self.reasons[-1]}. "
            f"The model learns nothing from failures, {risk}. Look at "
            "Campaign.failures, and narrow the ranges if they gather in one region."
        )
        return [Finding("experiments-failed", message)]

    def _unanswered(self, experiments: pd.DataFrame) -> pd.DataFrame:
        """Each experiment answers at most one pending row, the nearest pairs first."""
        gaps = np.abs(self.fractions(self.pending)[:, None] - self.fractions(experiments)).max(-1)
        waiting = np.ones(len(self.pending), dtype=bool)
        while gaps.size and gaps.min() <= ROUNDING:
            row, column = np.unravel_index(gaps.argmin(), gaps.shape)
            waiting[row], gaps[row], gaps[:, column] = False, np.inf, np.inf
        return self.pending[waiting].reset_index(drop=True)


def settings_of(spec: Specification) -> list[str]:
    """What an experimenter sets. One experiment gives a whole series, so time is not among them."""
    return [name for name in spec.sites if name != spec.series]


def columns_of(spec: Specification) -> list[str]:
    """The columns of a measurement."""
    noise = [each.column for each in spec.noise if each.column is not None]
    return list(dict.fromkeys([*spec.sites, *spec.outputs, *noise]))


def read_results(spec: Specification, table: Table) -> pd.DataFrame:
    """The measurement columns of `table`, with NaN for an output that was not measured."""
    columns = columns_of(spec)
    present = [name for name in spec.outputs if table.has(name)]
    spare = [
        key
        for key in map(name_key, table.columns)
        if key not in map(name_key, [*columns, *map(censoring_column, spec.outputs)])
    ]
    for name in spec.outputs:
        # Taking a misspelt output for one that was not measured would lose its values.
        alike = get_close_matches(name_key(name), spare) or any(k.startswith(name_key(name)) for k in spare)
        if name not in present and (alike or not present):
            table.numbers([name])
    rest = [name for name in columns if name not in spec.sites + spec.outputs and table.has(name)]
    reading = spec.reading
    rows = reading.complete(table, spec.sites).join([table.numbers(rest), reading.measured(table, present)])
    reading.require_domains(table.label, rows)
    rows = rows.reindex(columns=list(dict.fromkeys([*columns, *rows])))
    for output, noise in zip(spec.outputs, spec.noise, strict=True):
        if noise.column and len(bad := rows.index[rows[output].notna() & ~(rows[noise.column] >= 0)]):
            raise InputError(
                f'{table.label}, row {bad[0]}: "{noise.column}" is missing or negative. It is the standard '
                f'deviation of "{output}" there: give zero or more.'
            )
    return rows


def _pinned(spec: Specification, name: str, given: Any) -> Any:
    variable = spec.variables[name]
    span = (variable.low, variable.high) if variable.low < variable.high else None
    if isinstance(given, Varying) and given.prior is None:
        return replace(given, prior=span)
    return span if given is None else given


def _stacked(first: pd.DataFrame | None, second: pd.DataFrame, flags: Sequence[str] = ()) -> pd.DataFrame:
    """With the columns of the `second`, and any of the `flags` that either has."""
    frames = [part for part in (first, second) if part is not None]
    columns = [name for name in second if name not in flags] + [
        name for name in flags if any(name in each for each in frames)
    ]
    return pd.DataFrame(
        np.concatenate([each.reindex(columns=columns, fill_value=0.0).to_numpy(float) for each in frames]),
        columns=columns,
    )
