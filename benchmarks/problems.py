"""The real problems that several benchmarks share. They use only names that every release has."""

import pandas as pd

import dcto_torch as dt


def vibration(folder):
    return dt.Problem(
        controls=["mass"],
        calibration=["modulus"],
        design=["gain"],
        outputs=["damping"],
        runs=folder / "vibration_runs.csv",
        measurements=folder / "vibration_measurements.csv",
    )


def four(folder):
    return dt.Problem(
        controls=["x1", "x2"],
        calibration=dict.fromkeys(["t1", "t2", "t3", "t4"], (0, 1)),
        outputs=["y"],
        runs=folder / "four_runs.csv",
        measurements=folder / "four_measurements.csv",
    )


def aluminium(folder):
    """The flyer-plate data. Each measurement's variance is a hundredth of its value."""
    runs, measured = (pd.read_csv(folder / f"aluminium_{name}.csv") for name in ("runs", "measurements"))
    parameters, noise = [name for name in runs if name not in measured], (0.01 * measured.iloc[0]) ** 0.5
    return dt.Problem(
        calibration=parameters,
        outputs=list(measured),
        runs=runs,
        measurements=measured,
        noise_sd=noise.to_dict(),
    )
