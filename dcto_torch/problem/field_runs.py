"""Runs that each give a whole field, read from a long table into one array.

Such a table can have ten million rows, so it is read a column at a time and never sorted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from dcto_torch.errors import InputError
from dcto_torch.problem.fidelity import Fidelity
from dcto_torch.problem.mesh import Mesh
from dcto_torch.problem.reading import Reading
from dcto_torch.problem.remeshing import Listings, Nodes, Snapshot, reference_nodes, remeshed
from dcto_torch.problem.replicates import replicate_numbers, seed_column
from dcto_torch.problem.scaling import warped
from dcto_torch.problem.series_runs import MOST_LOST, common_times
from dcto_torch.problem.warps import LINEAR, WARPS
from dcto_torch.tables import Table

# The nodes that stand for a larger mesh in scales and findings: some at random, and some where runs peak.
_SAMPLED, _PEAKS = 384, 128


@dataclass(frozen=True, eq=False)
class FieldRuns:
    """`values` is `outputs x runs x nodes`, on a `mesh` over the `axes`: any time, and then the field's.

    `settings` has a row for each run. An output is NaN throughout a run that lacks it. `rows`,
    `runs x nodes`, holds the number of each value's row in the user's table, or one of its own. The
    `scalars` are the outputs that are the same all over the `space`, which is the mesh without any times.
    """

    axes: tuple[str, ...]
    outputs: tuple[str, ...]
    settings: pd.DataFrame
    mesh: Mesh
    values: np.ndarray
    rows: np.ndarray
    scalars: tuple[str, ...]
    space: Mesh

    @cached_property
    def sampled(self) -> np.ndarray:
        """The numbers of the nodes that stand for them all. They include the ends of every axis."""
        if (count := len(self.mesh)) <= _SAMPLED + _PEAKS:
            return np.arange(count)
        every = self.nodes(np.arange(count)).to_numpy()
        peaks = pd.Series(np.r_[self.values.argmax(-1).ravel(), self.values.argmin(-1).ravel()])
        some = np.random.default_rng(0).choice(count, _SAMPLED, replace=False)
        return np.unique(np.r_[some, peaks.value_counts().index[:_PEAKS], every.argmin(0), every.argmax(0)])

    def nodes(self, numbers: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self.mesh.nodes(torch.from_numpy(numbers)).numpy(), columns=list(self.axes))

    def frame(self, nodes: np.ndarray | None = None) -> pd.DataFrame:
        """Returns the runs in long format, at those nodes or at all."""
        nodes = np.arange(len(self.mesh)) if nodes is None else nodes
        values = dict(zip(self.outputs, self.values[..., nodes], strict=True))
        return long_format(self.settings, self.nodes(nodes), values, self.rows[:, nodes])

    def places(self, rows: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """Returns the run and the node of some rows of the `frame` at the `sampled` nodes."""
        runs, nodes = np.divmod(
            pd.Index(self.rows[:, self.sampled].ravel()).get_indexer(rows), len(self.sampled)
        )
        return runs, self.sampled[nodes]


def long_format(
    settings: pd.DataFrame, nodes: pd.DataFrame, values: dict[str, np.ndarray], rows: np.ndarray
) -> pd.DataFrame:
    """Returns a row for each of the `settings` at each of the `nodes`."""
    columns = {name: each.array.repeat(len(nodes)) for name, each in settings.items()}
    columns |= {
        name: each.array.take(np.tile(np.arange(len(nodes)), len(settings))) for name, each in nodes.items()
    }
    return pd.DataFrame(
        columns | {name: each.ravel() for name, each in values.items()}, rows.ravel(), copy=False
    )


def field_runs(
    table: Table,
    settings: Sequence[str],
    outputs: Sequence[str],
    reading: Reading,
    measured: pd.DataFrame | None,
    stochastic: bool | None,
    fidelity: Fidelity | None,
) -> tuple[FieldRuns, np.ndarray]:
    """Returns the runs that span the mesh which most of them cover, and the rows of those that do not."""
    axes, seed = (*filter(None, [reading.series]), *reading.field), seed_column([*settings, *outputs])
    table_of_runs, rows_of_runs = _runs(table, settings, reading, seed if stochastic is not False else None)
    numbers, listings = table.rows, Listings()
    columns = {name: _column(table, name, reading) for name in (*axes, *outputs)}
    owners, snapshots, own_rows = list[int](), list[Snapshot](), list[np.ndarray]()
    for owner, rows in enumerate(rows_of_runs):
        at = np.column_stack([columns[name][rows] for name in axes])
        values = np.column_stack([columns[name][rows] for name in outputs])
        for part in [slice(None)] if stochastic is False else _replicates(at, listings):
            times = at[part, 0] if reading.series else np.zeros(len(at[part]))
            place = at[part, len(axes) - len(reading.field) :]
            snapshots += _snapshots(len(owners), times, place, values[part], numbers[rows][part], listings)
            owners.append(owner)
            own_rows.append(numbers[rows][part])
    del columns
    runs = table_of_runs.iloc[owners].reset_index(drop=True)
    snapshots = (
        [each for each in snapshots if runs.iloc[each.run].notna().all()]
        if runs.isna().any(axis=None)
        else snapshots
    )
    if not snapshots:
        raise InputError(f"{table.label} has no row with all of its inputs and an output.")

    finest = runs[fidelity.column].to_numpy() if fidelity else np.zeros(len(runs))
    best = max(finest[each.run] for each in snapshots)
    reference = reference_nodes([each for each in snapshots if finest[each.run] == best])
    _require_filled(reference, table.label, reading.field)
    by_run = pd.DataFrame([(each.run, each.time) for each in snapshots]).groupby(0)[1].unique()
    seen = None if measured is None or reading.series is None else measured[reading.series].to_numpy()
    times = common_times(list(by_run), seen)
    values = np.full((len(outputs), len(runs), len(times), len(reference.coordinates)), np.nan)
    remeshed(snapshots, reference, times, values)
    rows = _row_numbers(snapshots, reference, times, len(runs), int(numbers.max()) + 1)
    del snapshots

    kept, at_times, at_nodes = _covered(values)
    if 2 * at_nodes.sum() < len(at_nodes) or not at_times.any():
        raise InputError(
            f"The runs in {table.label} have too little of their field in common. If its size changes from "
            f"run to run, give {', '.join(reading.field)} as shares of that size."
        )
    _require_filled(nodes := Nodes(reference.coordinates[at_nodes]), table.label, reading.field)
    if not (kept.all() and at_times.all() and at_nodes.all()):
        a, b, c = np.ix_(kept, at_times, at_nodes)
        values, rows = values[:, a, b, c], rows[a, b, c]
    scalars = tuple(name for name, each in zip(outputs, values, strict=True) if _is_level(each))
    for name, each in zip(outputs, values, strict=True):
        each[...] = warped(each, WARPS[reading.warps.get(name, LINEAR)].inverse)
    line = Mesh.of_times(torch.from_numpy(times[at_times])).factors if reading.series else ()
    runs, values = runs[kept], values.reshape(len(outputs), kept.sum(), -1)
    runs = _with_seeds(runs, values, settings, seed, stochastic)
    space, rows = nodes.mesh, rows.reshape(len(runs), -1)
    found = FieldRuns(axes, tuple(outputs), runs, Mesh(line + space.factors), values, rows, scalars, space)
    return found, np.concatenate(
        [numbers[:0], *(each for each, keep in zip(own_rows, kept, strict=True) if not keep)]
    )


def _column(table: Table, name: str, reading: Reading) -> np.ndarray:
    """Reads a column. An output is interpolated after any transform, so that it keeps to its domain."""
    reading.require_domains(table.label, frame := reading.columns(table, [name]))
    values, is_axis = frame[name].to_numpy(), name == reading.series or name in reading.field
    return (
        values if is_axis or name not in reading.warps else warped(values, WARPS[reading.warps[name]].forward)
    )


def _runs(
    table: Table, settings: Sequence[str], reading: Reading, seed: str | None
) -> tuple[pd.DataFrame, list[np.ndarray | slice]]:
    """Returns each distinct setting and `seed`, in order, with the places of its rows."""
    stretches = {}
    for name in [*settings, *([seed] if seed and table.has(seed) else [])]:
        if name == seed:
            column = replicate_numbers(table, pd.DataFrame({"": 0.0}, table.rows), [""])
        else:
            reading.require_domains(table.label, frame := reading.columns(table, [name]))
            column = frame[name]
        values = column.to_numpy()
        starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
        stretches[name] = starts, values[starts]
    starts = np.unique(np.concatenate([each for each, _ in stretches.values()]))
    frame = pd.DataFrame({n: v[np.searchsorted(s, starts, "right") - 1] for n, (s, v) in stretches.items()})
    groups, ends = frame.groupby(list(frame), dropna=False).ngroup(), np.r_[starts[1:], len(table)]
    rows: list[np.ndarray | slice] = []
    for _, own in sorted(groups.groupby(groups).indices.items()):
        lengths = ends[own] - starts[own]
        offsets = np.repeat(starts[own] - lengths.cumsum() + lengths, lengths) if own[1:].size else None
        rows.append(
            slice(starts[own[0]], ends[own[0]]) if offsets is None else offsets + np.arange(len(offsets))
        )
    return frame.iloc[np.unique(groups, return_index=True)[1]], rows


def _replicates(at: np.ndarray, listings: Listings) -> list[np.ndarray] | list[slice]:
    """Splits the rows of one setting into whole fields, if every node comes equally often."""
    if np.isnan(at).any():
        return [slice(None)]
    counts = np.bincount(places := listings(at).places)
    if not 1 < counts.min() == counts.max():
        return [slice(None)]
    return list(np.argsort(places, kind="stable").reshape(-1, counts[0]).T)


def _snapshots(
    run: int, times: np.ndarray, at: np.ndarray, values: np.ndarray, rows: np.ndarray, listings: Listings
) -> Iterator[Snapshot]:
    values, is_placed = _spread(values), ~np.isnan(at).any(1)
    for time, own in pd.Series(times).groupby(times).indices.items():
        for output, column in enumerate(_spread(values[own]).T):
            if (known := is_placed[own] & ~np.isnan(column)).any():
                listing = listings(at[own[known]])
                numbers = np.empty(len(listing.nodes.coordinates), np.int32)
                numbers[listing.places] = rows[own[known]]
                yield Snapshot(output, run, time, listing.nodes, listing.means(column[known]), numbers)


def _spread(values: np.ndarray) -> np.ndarray:
    """Repeats in every row an output that only one row has. It is a scalar, which stands beside the field."""
    is_single = (~np.isnan(values)).sum(0) == 1
    return np.where(is_single, np.nansum(values, 0), values) if is_single.any() else values


def _require_filled(nodes: Nodes, label: str, field: Sequence[str]) -> None:
    if len(nodes.coordinates) < 2 or nodes.is_flat:
        raise InputError(
            f"The nodes of a run in {label} do not spread over {', '.join(field)}. If they lie along a line "
            "or in a plane, name fewer coordinates in field. If each run has one node, check that its rows "
            "have the very same inputs."
        )


def _row_numbers(
    snapshots: list[Snapshot], reference: Nodes, times: np.ndarray, runs: int, unused: int
) -> np.ndarray:
    shape = runs, len(times), len(reference.coordinates)
    rows = np.arange(unused, unused + np.prod(shape)).reshape(shape)
    for each in snapshots:
        if each.nodes is reference:
            rows[each.run, times == each.time] = each.rows
    return rows


def _covered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Marks runs, times and nodes among which there is no gap. It loses a few runs rather than any nodes."""
    gaps = np.isnan(values)
    is_absent = gaps.all((2, 3))
    is_usable, gaps = ~is_absent.all(0), (gaps & ~is_absent[..., None, None]).any(0)
    for share in (MOST_LOST, 0.0):
        times = gaps[is_usable].all(-1).mean(0) <= MOST_LOST
        is_timely = is_usable & ~gaps[:, times].all(-1).any(-1)
        nodes = gaps[:, times].any(1)[is_timely].sum(0) <= share * is_timely.sum()
        kept = is_timely & ~(gaps[:, times] & nodes).any((1, 2))
        if kept.sum() >= (1 - MOST_LOST) * is_timely.sum():
            break
    return kept, times, nodes


def _is_level(values: np.ndarray) -> bool:
    """True if `runs x times x nodes` values are the same at every node."""
    highest, lowest = values.max(-1), values.min(-1)
    return not (highest - lowest > 1e-9 * np.abs(highest)).any()


def _with_seeds(
    runs: pd.DataFrame, values: np.ndarray, settings: Sequence[str], seed: str, stochastic: bool | None
) -> pd.DataFrame:
    """Gives the runs a column of seeds just if the simulator is random."""
    alike = runs.reset_index(drop=True).groupby(list(settings))
    differ = any(
        not np.allclose(values[:, own], values[:, own[:1]], 1e-9, 0, equal_nan=True)
        for own in alike.indices.values()
        if own[1:].size
    )
    if not (stochastic or (stochastic is None and differ)):
        return runs[list(settings)]
    return runs if seed in runs else runs.assign(**{seed: alike.cumcount().to_numpy(float)})
