"""The settings at which a measurement or a run may be made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.active.planning.outlook import Batch, Experiment, Outlook
from dcto_torch.design.controls import ControlRange
from dcto_torch.design.space import DesignSpace
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import integers, normal, uniform
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.models.simulator_inputs import constants_at
from dcto_torch.problem.region import region_of
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable, sobol

# The best settings often lie at the ends of a range, so this share of the candidates is put at each.
_AT_AN_END = 0.12
# In shares of a range: the least and the greatest step from a setting that was chosen, to a finer one.
_STEPS = (0.001, 0.2)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Candidates:
    """Each is one of the allowed `rows`, and a point of the `cube` for the settings that it lacks."""

    rows: Tensor
    cube: Tensor

    def taken(self, index: Tensor | list[int]) -> "Candidates":
        return Candidates(self.rows[index], self.cube[index])

    def with_neighbours(self, count: int, generator: torch.Generator) -> "Candidates":
        """Adds that many near these, at every distance."""
        near = self.taken(torch.arange(count, device=self.cube.device) % len(self.rows))
        sizes = _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** uniform((count, 1), generator)
        return self + replace(near, cube=(near.cube + sizes * normal(near.cube.shape, generator)).clamp(0, 1))

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(torch.cat([self.rows, other.rows]), torch.cat([self.cube, other.cube]))


@dataclass(frozen=True)
class Allowed:
    """Settings of the `names` that keep the constraints, and agree with one of the `rows` in its columns."""

    spec: Specification
    names: Sequence[str]
    rows: pd.DataFrame

    @classmethod
    def of(cls, spec: Specification, names: Sequence[str], rows: pd.DataFrame | None) -> "Allowed":
        if (
            spec.records is not None
            and spec.measurements is not None
            and (rows is None or RECORD not in rows)
        ):
            # A signal is known only for the records that were measured.
            records = spec.measurements[[name for name in names if name != spec.series]].drop_duplicates()
            if records.size:
                rows = (
                    records
                    if rows is None
                    else rows.merge(records, how="inner" if set(rows) & set(records) else "cross")
                )
        if rows is None:
            return cls(spec, names, pd.DataFrame(index=[0]))
        return cls(spec, names, rows.drop_duplicates().reset_index(drop=True) if rows.size else rows)

    def holding(self, values: Mapping[str, float]) -> "Allowed":
        return (
            replace(self, rows=self.rows.assign(**values).drop_duplicates().reset_index(drop=True))
            if values
            else self
        )

    def spanning(self, count: int, generator: torch.Generator) -> Candidates:
        """Returns about that many, with every row once at least."""
        count, seed = max(count, len(self.rows)), int(integers(2**31, (), generator))
        cube = sobol(count, len(self.spec.sites), generator.device, seed)
        rows = torch.arange(count, device=cube.device) % max(len(self.rows), 1)
        return Candidates(rows, ((cube - _AT_AN_END) / (1 - 2 * _AT_AN_END)).clamp(0, 1))

    def settings(self, candidates: Candidates) -> pd.DataFrame:
        """Returns those of the `candidates` that are allowed, each once, and by its place among them."""
        spec, given = self.spec, self.rows.iloc[candidates.rows.tolist()].reset_index(drop=True)
        controls, design = candidates.cube.tensor_split([len(spec.controls)], -1)
        table = pd.DataFrame(np.nan, given.index, list(spec.sites))
        if spec.controls:
            table[list(spec.controls)] = ControlRange(spec, controls.device).physical(controls).cpu().numpy()
        if spec.design and not set(spec.design) <= set(given):
            held = [name for name in spec.design if name in given]
            for _, rows in given.groupby(held) if held else [((), given)]:
                own = designs_holding(spec, rows[held].iloc[0].to_dict(), design[rows.index.tolist()])
                table.loc[rows.index, list(spec.design)] = own.cpu().numpy()
        table = table.assign(**given)[list(self.names)]
        table = table[table.notna().all(axis=1) & are_buildable(spec, table)]
        return table.drop_duplicates() if table.size else table.iloc[:1]


def designs_holding(spec: Specification, held: Mapping[str, float], cube: Tensor) -> Tensor:
    """Maps a `cube` to designs that have the `held` values and keep the constraints. NaN if none can."""
    variables = {
        **spec.variables,
        **{name: Variable(name, x, x, is_held=True) for name, x in held.items() if name in spec.design},
    }
    try:
        return DesignSpace(replace(spec, variables=variables), cube[:0]).drawn(cube)[0]
    except InputError:
        return torch.full_like(cube, torch.nan)


def are_buildable(spec: Specification, settings: pd.DataFrame) -> np.ndarray:
    """Says which of some settings keep the constraints between design variables."""
    if not spec.design or (region := region_of(spec.select(spec.design), spec.constraints, "design")) is None:
        return np.ones(len(settings), dtype=bool)
    designs = torch.tensor(settings[list(spec.design)].to_numpy(float), device="cpu")
    on_planes = (region.completed(designs) - designs).abs() <= 1e-6 * designs.new_tensor(
        [v.high - v.low for v in spec.select(spec.design)]
    )
    return ((region.excesses(designs) <= _ROUNDING).all(-1) & on_planes.all(-1)).numpy()


def run_settings(
    outlook: Outlook,
    experiment: Experiment,
    pools: Sequence[pd.DataFrame],
    count: int,
    generator: torch.Generator,
) -> pd.DataFrame:
    """Returns runs at the posterior's constants, and at settings from each of the `pools` in turn."""
    spec, device = experiment.spec, experiment.compiled.device
    sites = pd.concat(
        [
            pool.iloc[integers(len(pool), (count // len(pools),), generator).tolist()][list(spec.sites)]
            for pool in pools
        ],
        ignore_index=True,
    )
    draws = Batch(select(outlook.values, integers(count_of(outlook.values), (len(sites),), generator)))
    constants = constants_at(
        experiment.compiled,
        draws.conditional(experiment).values,
        spec.input_tensor(sites, spec.sites, device),
    )
    physical = pd.DataFrame(
        spec.scaling_of(spec.calibration).unscale(constants).cpu().numpy(), columns=list(spec.calibration)
    )
    exact = {v.name: v.low for v in spec.select(spec.calibration) if v.is_held} | dict(spec.unsimulated)
    return sites.join(physical).assign(**exact)[list(spec.run_inputs)].drop_duplicates()
