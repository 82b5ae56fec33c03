"""How often a limit asked at 90% holds in reality.

    python -m benchmarks.limits [--repeats 300] [--method two-step] [--workers 1] [--cache FILE]

A beam must be as light as possible while its sag stays below a limit at every load. A heater must give as
much power as it can below a temperature, and a wing, emulated from runs, must lift enough at the least speed.
Each simulator has an unknown constant and is biased. Each repeat draws a new constant and new measurements.
"""

from dataclasses import replace

import numpy as np

import dcto_torch as dt
from benchmarks import repeats
from benchmarks.physics import CASES, latin_hypercube
from dcto_torch.examples import Beam
from dcto_torch.studies.calibration.result import record_of
from dcto_torch.studies.design.specification import DesignSpecification
from dcto_torch.studies.pareto.solving import decision_for

MEASUREMENTS = 15
LOADS = np.linspace(0.5, 1.0, 101)


def beam(random):
    real = Beam(softness=random.uniform(0.8, 1.6))
    true = real.reality(LOADS[-1], *np.meshgrid(np.linspace(1, 2, 2001), np.linspace(1, 2, 101)))
    least = true["mass"][true["sag"] <= 0.5].min()

    def judge(design):
        built = real.reality(LOADS, **design)
        return built["sag"].max() <= 0.5, built["mass"] / least - 1

    return real.problem(MEASUREMENTS, random), {"mass": dt.Minimize(), "sag": dt.Below(0.5)}, None, judge


def heater(random):
    """Its resistance grows as it warms, so the simulator errs on the unsafe side."""
    resistance, powers = random.uniform(1.4, 2.6), np.linspace(5, 60, 5001)

    def reality(power):
        return 293 + resistance * power * (1 + 0.002 * resistance * power)

    sites = latin_hypercube({"power": (5, 60)}, MEASUREMENTS, random)
    problem = dt.Problem(
        design={"power": (5, 60)},
        calibration={"resistance": (1, 3)},
        outputs=["kelvin", "heat"],
        simulator=lambda power, resistance: {"kelvin": 293 + resistance * power, "heat": power},
        measurements=sites.assign(kelvin=random.normal(reality(sites["power"]), 0.5)),
    )

    def judge(design):
        return reality(design["power"]) <= 365, 1 - design["power"] / powers[reality(powers) <= 365].max()

    return problem, {"heat": dt.Maximize(), "kelvin": dt.Below(365)}, None, judge


def wing(random):
    """It must hold at two angles, one of them past the stall that the simulator lacks."""
    case, angles, speeds = CASES["stall"], np.array([0.7, 0.9]), np.linspace(0.5, 1, 5001)
    truth = case.truth(random)
    enough = case.reality(angles[:, None], speeds, **truth).min(0) >= 1.8

    def judge(design):
        return case.reality(angles, **design, **truth).min() >= 1.8, design["speed"] / speeds[
            enough
        ].min() - 1

    problem = case.problem(truth, random, from_runs=True, design=["speed"])
    return problem, {"y": [dt.Minimize(), dt.Above(1.8)]}, {"angle": angles}, judge


PROBLEMS = {"beam": beam, "heater": heater, "wing": wing}


def one_repeat(name, method, seed):
    problem, goals, at, judge = PROBLEMS[name](np.random.default_rng(seed))
    fit = dt.calibrate(problem, seed=seed)
    # The design's own draws and the true optimum take most of a call's time, and do not move its answer.
    record = record_of(fit).fit
    asked, settings = (
        DesignSpecification.checked(record.spec, goals, at, None),
        replace(record.settings, method=method),
    )
    decision = decision_for(record, asked, settings)
    found = decision.paths.space.physical(decision.recommended(settings.generator("recommendation")))
    design = dict(zip(problem.design, found.tolist(), strict=True))
    if seed == 0:
        assert design == dt.dcto(fit, goals, at, method, seed=seed).recommended
    return dict(zip(["limit holds", "aim lost"], map(float, judge(design)), strict=True))


def main():
    arguments = repeats.parser(__doc__, 300)
    arguments.add_argument("--problems", nargs="+", default=list(PROBLEMS))
    arguments.add_argument("--method", default="dcto", choices=["dcto", "two-step"])
    options = arguments.parse_args()
    jobs = [
        {"name": name, "method": options.method, "seed": seed}
        for name in options.problems
        for seed in range(options.repeats)
    ]
    shares = (
        repeats.run_all(one_repeat, jobs, options).drop(columns=["method", "seed"]).groupby("name").mean()
    )
    print(f"{options.repeats} repeats\n{shares.to_string(float_format='{:.1%}'.format)}")
    if shares["limit holds"].min() < 0.88:
        raise SystemExit("Missed: each limit must hold in 88% of the repeats.")


if __name__ == "__main__":
    main()
