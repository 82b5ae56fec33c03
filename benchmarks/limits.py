"""How often a limit asked at 90% holds in reality.

    python -m benchmarks.limits [--repeats 300] [--method two-step] [--workers 1] [--cache FILE]

A beam must be as light as possible while its sag stays below a limit at every load. A heater must give as
much power as it can below a temperature, and a wing, emulated from runs, must lift enough at the least speed.
A mount must hold a resonance down with the least damping.
Each simulator has an unknown constant and is biased. Each repeat draws a new constant and new measurements.
"""

import numpy as np

import dcto_torch as dt
from benchmarks import repeats
from benchmarks.physics import CASES, latin_hypercube
from dcto_torch.examples import Beam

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


def mount(random):
    """Its damping must hold a resonance down. The simulator's is too strong, and its place is a constant."""
    natural, weakness, frequencies = *random.uniform([60, 0.85], [90, 1]), np.linspace(10, 200, 4001)

    def gain(f, zeta, natural):
        return ((1 - (f / natural) ** 2) ** 2 + (2 * zeta * f / natural) ** 2) ** -0.5

    sites = latin_hypercube({"f": (40, 120), "zeta": (0.08, 0.3)}, MEASUREMENTS, random)
    problem = dt.Problem(
        controls={"f": (10, 200)},
        design={"zeta": (0.05, 0.5)},
        calibration={"natural": (55, 95)},
        outputs="gain",
        simulator=gain,
        measurements=sites.assign(
            gain=random.normal(gain(sites["f"], weakness * sites["zeta"], natural), 0.03)
        ),
    )
    least = ((1 - (1 - 4**-2) ** 0.5) / 2) ** 0.5 / weakness

    def judge(design):
        return gain(frequencies, weakness * design["zeta"], natural).max() <= 4, design["zeta"] / least - 1

    return problem, {"zeta": dt.Minimize(), "gain": dt.Below(4)}, None, judge


PROBLEMS = {"beam": beam, "heater": heater, "wing": wing, "mount": mount}


def one_repeat(name, method, seed):
    problem, goals, at, judge = PROBLEMS[name](np.random.default_rng(seed))
    design = dt.dcto(dt.calibrate(problem, seed=seed), goals, at, method, ess=20, seed=seed).recommended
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
