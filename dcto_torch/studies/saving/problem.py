"""Converts a `Problem` to plain data and back: its arguments, its clean tables and its scales."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.problem.field_runs import FieldRuns, long_format
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import ROLES, specify
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.supplies import Supplies
from dcto_torch.tables import Table, read_table

_TABLES = ("runs", "measurements")


def pack_problem(spec: Specification) -> dict[str, Any]:
    given = dict(spec.arguments)
    runs = None if spec.runs is None else spec.runs.drop(columns=list(spec.unsimulated))
    clean = spec.reading.named(runs), spec.shown_measurements
    tables = {
        role: _pack_table(given.pop(role), rows, spec.series)
        for role, rows in zip(_TABLES, clean, strict=True)
    }
    if (fields := spec.fields) is not None:
        tables["runs"] = _pack_fields(spec, fields)
    del given["noise_covariance"]
    return {
        "arguments": {
            name: pack_option(value, "" if name in ROLES else name) for name, value in given.items()
        },
        **tables,
        # These follow the clean rows, where the user's matrices followed the rows of the file.
        "noise_covariance": {
            name: noise.covariance
            for name, noise in zip(spec.outputs, spec.noise, strict=True)
            if noise.covariance is not None
        },
        "ranges": {name: (variable.low, variable.high) for name, variable in spec.variables.items()},
        "input_scaling": asdict(spec.input_scaling),
        "output_scaling": asdict(spec.output_scaling),
        "spreads": spec.spreads,
        "gauge_steps": [noise.step for noise in spec.noise],
        "has_memory": spec.has_memory,
        "has_lenders": spec.has_lenders,
        "findings": pack_findings(spec.findings),
    }


def unpack_problem(packed: dict[str, Any], supplies: Supplies) -> Specification:
    spec = specify(
        {name: unpack_option(value, supplies) for name, value in packed["arguments"].items()}
        | {role: _unpack_table(packed[role]) for role in _TABLES}
        | {"noise_covariance": packed["noise_covariance"] or None}
    )
    variables = {
        name: replace(variable, low=packed["ranges"][name][0], high=packed["ranges"][name][1])
        for name, variable in spec.variables.items()
    }
    # The stored parameters refer to these scales, however a later release would derive them.
    inputs, outputs = (Scaling(**packed[name]) for name in ("input_scaling", "output_scaling"))
    spec = spec.on_scales(variables, inputs, outputs, packed["spreads"])
    steps = zip(spec.noise, packed["gauge_steps"], strict=True)
    return replace(
        spec,
        noise=tuple(replace(noise, step=step) for noise, step in steps),
        has_memory=packed["has_memory"] or spec.has_memory,
        has_lenders=packed["has_lenders"],
        findings=tuple(unpack_findings(packed["findings"])),
    )


def _pack_table(table: Table | None, clean: pd.DataFrame | None, series: str | None) -> dict[str, Any] | None:
    if table is None or clean is None:
        return None
    if series is not None and not pd.api.types.is_numeric_dtype(dates := table.times(series, endless=True)):
        # Dates stay dates. A row that was made by interpolation has none of its own.
        made = pd.Timestamp(0, tz=dates.dt.tz) + pd.to_timedelta(clean[series], unit="D")
        clean = clean.assign(
            **{series: dates.loc[clean.index] if clean.index.isin(dates.index).all() else made}
        )
    return {"label": table.label, "rows": clean, "units": _units(table, clean)}


def _pack_fields(spec: Specification, fields: FieldRuns) -> dict[str, Any]:
    """Holds each setting and each node once. In long format they would outweigh the values many times."""
    table, nodes = spec.arguments["runs"], fields.nodes(np.arange(len(fields.mesh)))
    if spec.series is not None and not pd.api.types.is_numeric_dtype(dates := table.times(spec.series)):
        nodes[spec.series] = pd.Timestamp(0, tz=dates.dt.tz) + pd.to_timedelta(nodes[spec.series], unit="D")
    parts = {
        "settings": spec.reading.named(fields.settings.drop(columns=list(spec.unsimulated))),
        "nodes": nodes,
        "values": dict(zip(fields.outputs, fields.values, strict=True)),
        "rows": fields.rows,
    }
    return {"label": table.label, "fields": parts, "units": _units(table, spec.inputs + spec.outputs)}


def _units(table: Table, names: Iterable[str]) -> dict[str, str]:
    return {name: table.unit_of(table.header_of(name)) for name in filter(table.has, names)}


def _unpack_table(packed: dict[str, Any] | None) -> Table | None:
    if packed is None:
        return None
    rows = long_format(**packed["fields"]) if "fields" in packed else packed["rows"]
    return replace(read_table(rows, packed["label"]), units=packed["units"], is_clean=True)
