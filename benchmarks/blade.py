"""The turbine blade: its front, limits and priorities, four treatments of the gap, NSGA-II, and the CPU time.

python -m benchmarks.blade [front] [limits] [priorities] [treatments] [nsga2] [speed]
"""

import argparse
from functools import cache

import numpy as np
import pandas as pd
import torch
from scipy.interpolate import CubicSpline

import dcto_torch as dt
from benchmarks.data import DATA
from benchmarks.repeats import timed

DESIGN, OUTPUTS = ["volume_fraction", "thickness"], ["deflection", "rotation", "cost"]
LEVELS = [120, 140.8, 211.2, 281.6, 340]
PUSHED = {"deflection": dt.Minimize(), "rotation": dt.Minimize()}
PUBLISHED_TARGET = {"deflection": dt.Target(0.65), "rotation": dt.Target(0.077), "cost": dt.Target(96)}


def blade():
    return dt.Problem(controls=["temperature"], design=DESIGN, outputs=OUTPUTS, runs=DATA / "blade_runs.csv")


def vibration():
    return dt.Problem(
        controls=["mass"],
        calibration={"modulus": (4.4e10, 7.3e10)},
        design=["gain"],
        outputs=["damping"],
        runs=DATA / "vibration_runs.csv",
        measurements=DATA / "vibration_measurements.csv",
    )


@cache
def fitted():
    return dt.calibrate(blade(), seed=0)


def true_deflection(cost):
    """A spline through the runs on the front: along the least thickness, then the most fibre."""
    runs = pd.read_csv(DATA / "blade_runs.csv").groupby(DESIGN, as_index=False).mean()
    thin, full = runs[runs.thickness == 10], runs[runs.volume_fraction == runs.volume_fraction.max()]
    legs = [CubicSpline(leg.cost, leg.deflection)(cost) for leg in (thin, full)]
    return np.where(cost <= thin.cost.max(), *legs)


def front():
    table = dt.pareto(fitted(), PUSHED, {"cost": LEVELS}, seed=0).table
    table["true"] = true_deflection(table.cost_level)
    table["cost off %"] = 100 * (table.cost_mean / table.cost_level - 1)
    table["deflection off %"] = 100 * (table.deflection_mean / table["true"] - 1)
    show(table[["cost_level", *DESIGN, "deflection_mean", "true", "cost off %", "deflection off %"]])
    near = (table["cost off %"].abs() < 2) & (table["deflection off %"].abs() < 0.5)
    return near.all() and (table.volume_fraction[1:] > 0.57).all()


def limits():
    roomy, tight = (
        dt.dcto(fitted(), {"deflection": dt.Minimize(), "cost": dt.Below(limit)}, seed=0)
        for limit in (200, 50)
    )
    show(pd.DataFrame([row(roomy), row(tight)], index=["below 200", "below 50"]))
    print(*tight.verdict(), sep="\n")
    named = any(finding.code == "infeasible" and "96.8" in finding.message for finding in tight.verdict())
    return (
        named
        and roomy.recommended["volume_fraction"] > 0.57
        and 13.5 < roomy.recommended["thickness"] < 14.25
    )


def priorities():
    rows = {
        priority: row(dt.dcto(fitted(), {**PUSHED, "cost": dt.Minimize(priority)}, seed=0))
        for priority in (0.1, 0.3, 1, 3, 10, 30, 100)
    }
    table = pd.DataFrame(rows).T.rename_axis("priority of cost")
    show(table)
    cheap = dt.dcto(fitted(), PUBLISHED_TARGET, gap=dt.Gap(variance={"cost": 1e-6}), seed=0).recommended
    print("The published target, with a variance of 1e-6 for cost:", cheap)
    return (table.cost.diff().dropna() < 0).all() and np.allclose(list(cheap.values()), [0.1, 10], rtol=1e-3)


def treatments():
    """The paper gives neither the target nor the constants behind its table, so these are ours."""
    constants = {"deflection": 1.0, "rotation": 1.0, "cost": 0.1}
    gaps = {
        "constant, by output": dt.Gap(variance=constants),
        "constant, shared": dt.Gap(variance=1.0),
        "1/σ² prior, by output": dt.Gap(variance="reference"),
        "1/σ² prior, shared": dt.Gap(variance="reference", shared=True),
    }
    designs = {name: dt.dcto(fitted(), PUBLISHED_TARGET, gap=gap, seed=0) for name, gap in gaps.items()}
    table = pd.DataFrame({name: row(design) for name, design in designs.items()}).T
    table["published"] = [
        "0.749 0.0904 276.2",
        "0.729 0.0865 236.1",
        "0.659 0.0773 350.8",
        "0.709 0.0843 234.0",
    ]
    show(table)
    return all(finding.code != "not-converged" for design in designs.values() for finding in design.verdict())


def nsga2():
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.indicators.hv import HV
    from pymoo.optimize import minimize

    fit, temperatures = fitted(), pd.DataFrame({"temperature": np.linspace(230, 330, 8)})

    def averages(designs):
        sites = pd.DataFrame(designs, columns=DESIGN).merge(temperatures, how="cross")
        means = fit.predict(sites)[[f"{name}_mean" for name in OUTPUTS]].to_numpy()
        return means.reshape(len(designs), -1, len(OUTPUTS)).mean(1)

    class Blade(Problem):
        def _evaluate(self, designs, out):
            out["F"] = averages(designs)

    low, high = fit.bounds[:, 1:].numpy()
    size, runs = 50, fit.problem.runs[OUTPUTS].to_numpy()
    rival, rival_time = timed(
        lambda: minimize(Blade(n_var=2, n_obj=3, xl=low, xu=high), NSGA2(size), ("n_gen", 100), seed=0)
    )
    levels = np.linspace(runs[:, 2].min(), runs[:, 2].max(), size)
    ours, our_time = timed(lambda: dt.pareto(fit, PUSHED, {"cost": levels}, at=temperatures, seed=0))
    # Both fronts have 50 designs, scored by the same emulator, against each output's worst run.
    volume = HV(ref_point=np.ones(3))
    volumes = [
        volume((averages(designs) - runs.min(0)) / np.ptp(runs, axis=0))
        for designs in (ours.table[DESIGN].to_numpy(), rival.X)
    ]
    show(pd.DataFrame({"hypervolume": volumes, "CPU s": [our_time, rival_time]}, index=["pareto", "NSGA-II"]))
    print(f"Ratio of hypervolumes: {volumes[0] / volumes[1]:.2%}")
    return volumes[0] >= 0.99 * volumes[1]


def speed():
    """Medians of five seeds. A first call, which pays for imports, is not counted."""
    dt.dcto(vibration(), {"damping": dt.Minimize()}, seed=0)
    cases = {
        vibration: {"Target(0.3)": {"damping": dt.Target(0.3)}, "Minimize()": {"damping": dt.Minimize()}},
        blade: {
            "cost below 200": {"deflection": dt.Minimize(), "cost": dt.Below(200)},
            "three aims": {**PUSHED, "cost": dt.Minimize()},
        },
    }
    rows = []
    for make, studies in cases.items():
        for seed in range(5):
            fit, calibrating = timed(dt.calibrate, make(), seed=seed)
            rows += [
                [make.__name__, name, calibrating, timed(dt.dcto, fit, goals, seed=seed)[1]]
                for name, goals in studies.items()
            ]
    table = (
        pd.DataFrame(rows, columns=["data", "goals", "calibrate", "dcto"]).groupby(["data", "goals"]).median()
    )
    table["ratio"] = table.dcto / table.calibrate
    show(table)
    return (table.ratio <= 2).all()


def row(design):
    return design.recommended | design.expected["mean"].to_dict()


def show(table):
    print(table.to_string(float_format="{:.4g}".format), flush=True)


def main():
    parts = {part.__name__: part for part in (front, limits, priorities, treatments, nsga2, speed)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    chosen = arguments.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        arguments.error(f"no part is called {unknown.pop()}")
    if not DATA.is_dir():
        print("Skipped: the real data sets are not in ../shared/data.")
        return
    torch.set_num_threads(1)
    missed = []
    for name in chosen:
        print(f"\n== {name}")
        missed += [] if parts[name]() else [name]
    if missed:
        raise SystemExit(f"Missed: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
