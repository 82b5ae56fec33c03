"""The data sets, stated once for every entrant. The peers' environments have NumPy but not pandas."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Case:
    """With no `bounds`, a calibration parameter is uniform over the span of the runs.

    An entrant that is told the noise gets `noise_variance` + `variance_per_unit` × the measured value.
    """

    name: str
    controls: tuple[str, ...]
    calibration: tuple[str, ...]
    outputs: tuple[str, ...]
    design: tuple[str, ...] = ()
    bounds: tuple[float, float] | None = None
    noise_variance: float = 0.0
    variance_per_unit: float = 0.0
    truth: dict[str, float] = field(default_factory=dict)

    def path(self, folder, table):
        return Path(folder) / f"{self.name}_{table}.csv"

    def columns(self, folder, table, names):
        read = np.genfromtxt(self.path(folder, table), delimiter=",", names=True, ndmin=1)
        return np.array([read[name] for name in names]).reshape(len(names), len(read)).T

    def variance(self, measured):
        return self.noise_variance + self.variance_per_unit * measured


CASES = {
    case.name: case
    for case in [
        # 0.03 is the pooled standard deviation of the measurements that share a gain.
        Case(
            "vibration",
            ("mass",),
            ("modulus",),
            ("damping",),
            design=("gain",),
            noise_variance=0.03**2,
            truth={"modulus": 6.2e10},
        ),
        Case(
            "four",
            ("x1", "x2"),
            ("t1", "t2", "t3", "t4"),
            ("y",),
            bounds=(0.0, 1.0),
            noise_variance=0.02**2,
            truth={"t1": 0.3, "t2": 0.6, "t3": 0.4, "t4": 0.7},
        ),
        Case(
            "aluminium",
            (),
            ("a", "b", "c", "x_n", "x_m", "vel1", "vel2", "vel3", "G1", "delta2", "delta3"),
            tuple(f"shot{shot}_v{point}" for shot in (104, 105, 106) for point in (1, 2, 3, 4)),
            variance_per_unit=0.01,
        ),
    ]
}


@dataclass(frozen=True)
class Arrays:
    """A case as the peers take it, with a row for each run or measurement.

    Inputs are on the unit interval, and outputs are standardised by the runs. `inputs` has the controls and
    the design variables first, as in `sites`, and then the calibration parameters.
    """

    inputs: np.ndarray
    simulated: np.ndarray
    sites: np.ndarray
    measured: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def read(cls, case, folder):
        known, count = case.controls + case.design, len(case.calibration)
        runs = case.columns(folder, "runs", known + case.calibration + case.outputs)
        run_sites, parameters, simulated = np.split(runs, [len(known), len(known) + count], axis=1)
        rows = case.columns(folder, "measurements", known + case.outputs)
        sites, measured = np.split(rows, [len(known)], axis=1)
        every_site = np.vstack([run_sites, sites])
        corner, width = every_site.min(0), np.ptp(every_site, axis=0)
        low, high = (
            np.broadcast_to(end, count) for end in case.bounds or (parameters.min(0), parameters.max(0))
        )
        mean, sd = simulated.mean(0), simulated.std(0)
        return cls(
            np.hstack([(run_sites - corner) / width, (parameters - low) / (high - low)]),
            (simulated - mean) / sd,
            (sites - corner) / width,
            (measured - mean) / sd,
            case.variance(measured) / sd**2,
            low,
            high,
        )

    def physical(self, parameters):
        return self.low + (self.high - self.low) * parameters
