"""Reading results as rows of measurements: from a table, or from what an experiment's function returned."""

from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError
from dcto_torch.problem.reading import censoring_column, group_names
from dcto_torch.problem.specification import Specification
from dcto_torch.simulation.outcome import UNNAMED, Outcome
from dcto_torch.tables import Table
from dcto_torch.tables.table import name_key


def settings_of(spec: Specification) -> list[str]:
    """Returns the names that an experimenter sets. An experiment gives a whole series, so time is not one."""
    return [name for name in spec.sites if name != spec.series]


def columns_of(spec: Specification) -> list[str]:
    """Returns the numeric columns of a measurement."""
    noise = [name for each in spec.noise for name in each.columns]
    noise += [each for each in spec.site_errors.values() if isinstance(each, str)]
    return list(dict.fromkeys([*spec.sites, *spec.outputs, *noise]))


def levels_of(spec: Specification) -> list[str]:
    """Returns the columns that name a measurement's group."""
    return list(spec.levels)


def read_results(spec: Specification, table: Table, earlier: pd.DataFrame) -> pd.DataFrame:
    """Returns the measurement columns of `table`, with NaN for an output that was not measured.

    A group that is among the `earlier` measurements keeps its spelling there.
    """
    columns = columns_of(spec)
    present = [name for name in spec.outputs if table.has(name)]
    spare = [
        key
        for key in map(name_key, table.columns)
        if key not in map(name_key, [*columns, *levels_of(spec), *map(censoring_column, spec.outputs)])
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
    for level in filter(table.has, levels_of(spec)):
        rows[level] = group_names(table, level, earlier[level].unique().tolist())
    return rows


def columns_from(spec: Specification, settings: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
    """Returns the settings beside the outputs. A series with no index is at the times of the runs."""
    outputs = dict(outcome.outputs)
    if len(outputs) == len(spec.outputs) == 1 and UNNAMED in outputs:
        outputs = {spec.outputs[0]: outputs[UNNAMED]}
    elif UNNAMED in outputs:
        raise InputError(f"It must return a dict with {', '.join(spec.outputs)}.")
    if spec.series is None:
        if any(values.ndim for values in outputs.values()):
            raise InputError("It must return one number for each output, as the problem has no series=.")
    elif outcome.times is not None:
        outputs[spec.series] = outcome.times.to_numpy()
    elif spec.series not in outputs:
        if spec.runs is None:
            raise InputError(f'It must return a pandas Series indexed by "{spec.series}".')
        outputs[spec.series] = np.unique(spec.runs[spec.series])
    # The settings that the rig reports having used are truer than those that it was asked for.
    return settings | outputs


def gave_nothing(outcome: Outcome) -> bool:
    return all(np.isnan(values).all() for values in outcome.outputs.values())


def shown(outcome: Outcome) -> str:
    """Writes out all that was returned, at full precision, so that an unusable result is not lost."""
    named = {name: values.tolist() for name, values in outcome.outputs.items()}
    return repr(named.get(UNNAMED, named))
