"""A `Problem` as plain data: its arguments, its clean tables, and the scales that were derived from them."""

from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from dcto_torch.problem.problem import Problem
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.tables import Table, read_table
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.supplies import Supplies

_ROLES = ("controls", "calibration", "design")
_TABLES = ("runs", "measurements")


def pack_problem(problem: Problem) -> dict[str, Any]:
    given = dict(problem._arguments)
    tables = {role: _pack_table(given.pop(role), getattr(problem, role), problem._series) for role in _TABLES}
    del given["noise_covariance"]
    return {
        "arguments": {
            name: pack_option(value, "" if name in _ROLES else name) for name, value in given.items()
        },
        **tables,
        # These follow the clean rows, where the user's matrices followed the rows of the file.
        "noise_covariance": {
            name: noise.covariance
            for name, noise in zip(problem.outputs, problem._noise, strict=True)
            if noise.covariance is not None
        },
        "ranges": {name: (variable.low, variable.high) for name, variable in problem._variables.items()},
        "input_scaling": asdict(problem._input_scaling),
        "output_scaling": asdict(problem._output_scaling),
        "findings": pack_findings(problem._findings),
    }


def unpack_problem(packed: dict[str, Any], supplies: Supplies) -> Problem:
    problem = Problem(
        **{name: unpack_option(value, supplies) for name, value in packed["arguments"].items()},
        runs=_unpack_table(packed["runs"]),
        measurements=_unpack_table(packed["measurements"]),
        noise_covariance=packed["noise_covariance"] or None,
    )
    # The stored parameters refer to these scales, however a later release would derive them.
    problem._input_scaling = Scaling(**packed["input_scaling"])
    problem._output_scaling = Scaling(**packed["output_scaling"])
    if problem._simulator is not None:
        problem._simulator = replace(problem._simulator, scaling=problem._input_scaling)
    for name, (low, high) in packed["ranges"].items():
        problem._variables[name] = replace(problem._variables[name], low=low, high=high)
    problem._findings = unpack_findings(packed["findings"])
    return problem


def _pack_table(table: Table | None, clean: pd.DataFrame | None, series: str | None) -> dict[str, Any] | None:
    if table is None or clean is None:
        return None
    if series is not None:
        # Dates stay dates.
        clean = clean.copy()
        clean[series] = table.times(series).loc[clean.index]
    return {"label": table.label, "rows": clean}


def _unpack_table(packed: dict[str, Any] | None) -> Table | None:
    return None if packed is None else read_table(packed["rows"], packed["label"])
