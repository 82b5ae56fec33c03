"""How often each finding is raised on problems that have nothing wrong with them.

    python -m benchmarks.false_alarms [--repeats 200] [--first 0] [--workers 1] [--cache FILE]

Each problem draws a simulator, its constants from the middle 80% of their ranges, and its form: a function or
a table of runs, a series or not, a noise that is known or learned, replicates, a gauge that rounds, a bias
from the model's own prior or none, groups, no measurements, and a design with a limit that can be kept.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks import repeats
from benchmarks.physics import latin_hypercube
from dcto_torch.findings import ERROR, WARNING

# Each has a control x and a design variable d, both on (0, 1), and two constants on (1, 2).
SIMULATORS = {
    "line": lambda x, d, a, b: 100 * a * x + 20 * b * (1 + d),
    "decay": lambda x, d, a, b: 40 * a * np.exp(-2 * b * x * (1 + d)),
    "saturation": lambda x, d, a, b: 300 * a * (1 + d) * x / (x + b / 5),
    "growth": lambda x, d, a, b: 20 * a * np.exp(b * x * (1 + d / 2)),
    "logistic": lambda x, d, a, b: 500 * a * (1 + d) / (1 + np.exp(-4 * b * (x - 0.5))),
    "wave": lambda x, d, a, b: a * np.sin(3 * b * x) + d,
    "peak": lambda x, d, a, b: 50 * a * (1 + d) * np.exp(-(((x - b / 3) / 0.35) ** 2)),
    "power": lambda x, d, a, b: 1e-3 * a * (x + 0.2) ** b * (1 + d),
    "kelvins": lambda x, d, a, b: 293 + 8 * a * x * (1 + d) + 3 * b * x**2,
    "bowl": lambda x, d, a, b: 1e6 * (a * (x - 0.4) ** 2 + b * (d + 0.5)),
}
# These warnings say what was learned, and make no claim that anything is wrong.
DESCRIPTIVE = {"not-identified", "emulator-dominates"}
MOST = {ERROR: 0.01, WARNING: 0.05}


def drawn(seed):
    """A problem, any goals, and its form in words."""
    random = np.random.default_rng([seed, 5])
    name = list(SIMULATORS)[seed % len(SIMULATORS)]
    has = {
        form: random.uniform() < chance
        for form, chance in {
            "runs": 0.4,
            "design": 0.35,
            "series": 0.25,
            "known noise": 0.35,
            "replicates": 0.25,
            "rounding": 0.35,
            "discrepancy": 0.65,
            "bias": 0.5,
            "groups": 0.4,
            "no measurements": 0.07,
        }.items()
    }
    has["series"] &= not (has["design"] or has["runs"] or has["replicates"])
    has["bias"] &= has["discrepancy"]
    has["groups"] &= not (has["runs"] or has["no measurements"] or has["design"] or has["discrepancy"])
    whole, truth = SIMULATORS[name], dict(zip("ab", random.uniform(1.1, 1.9, 2), strict=True))
    simulator = whole if has["design"] else lambda x, a, b: whole(x, 0.5, a, b)
    sites = dict.fromkeys(["x", "d"] if has["design"] else ["x"], (0, 1))
    constants = dict.fromkeys("ab", (1, 2))

    count = int(random.integers(10, 41))
    rows = latin_hypercube(sites, count // 3 + 4 if has["replicates"] else count, random)
    if not has["design"] and random.uniform() < 0.6:
        rows["x"] = np.linspace(0, 1, len(rows))
    rows = pd.concat([rows] * (3 if has["replicates"] else 1), ignore_index=True)
    spread, own = simulator(**latin_hypercube(sites | constants, 500, random)).std(), dict(truth)
    if has["groups"]:
        rows["batch"] = np.arange(len(rows)) % 5
        own["a"] = truth["a"] * random.lognormal(0, 0.05, 5)[rows["batch"]]
    y, sd = simulator(**rows[list(sites)], **own), spread * 10 ** random.uniform(-2.3, -0.8)
    if has["bias"]:
        waves = np.cos(
            rows[list(sites)].to_numpy() @ random.normal(0, 1.4, (len(sites), 50)) + random.uniform(0, 7, 50)
        )
        y = y + spread * random.uniform(0.02, 0.15) * waves.sum(1) / 5
    rows["y"] = random.normal(y, sd)
    if has["rounding"]:
        step = 10.0 ** np.floor(np.log10(2 * sd))
        rows["y"], sd = (rows["y"] / step).round() * step, np.hypot(sd, step / 12**0.5)

    runs = latin_hypercube(sites | constants, int(random.integers(10, 21)) * (len(sites) + 2), random)
    problem = dt.Problem(
        controls={"x": (0, 1)},
        design={"d": (0, 1)} if has["design"] else None,
        calibration=constants | ({"a": dt.PerGroup((1, 2))} if has["groups"] else {}),
        outputs="y",
        series="x" if has["series"] else None,
        group="batch" if has["groups"] else None,
        measurements=None if has["no measurements"] else rows,
        noise=dt.Noise(float(sd) if has["known noise"] else None, gauge=True) if has["design"] else None,
        noise_sd=float(sd) if has["known noise"] and not has["design"] else None,
        discrepancy=has["discrepancy"] and not has["no measurements"],
        **({"runs": runs.assign(y=simulator(**runs))} if has["runs"] else {"simulator": simulator}),
    )
    goals = None
    if has["design"]:
        corners = (
            pd.DataFrame({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2]})
            if has["no measurements"]
            else pd.DataFrame([truth])
        )
        highest = whole(
            **corners.merge(pd.DataFrame({"x": np.linspace(0, 1, 101)}), how="cross"), d=0.5
        ).max()
        goals = {"d": dt.Maximize(), "y": dt.Below(float(highest + 0.5 * spread))}
    return problem, goals, ", ".join([name, *(form for form, is_there in has.items() if is_there)])


def repeat(seed):
    problem, goals, form = drawn(seed)
    with warnings.catch_warnings(action="ignore"):
        verb = partial(dt.calibrate, problem) if goals is None else partial(dt.dcto, problem, goals)
        result, seconds = repeats.timed(verb, seed=seed)
    return {
        "form": form,
        "seconds": seconds,
        "findings": [[each.code, each.severity, each.message] for each in result.verdict()],
    }


def main():
    arguments = repeats.parser(__doc__, 200)
    arguments.add_argument("--first", type=int, default=0, help="the first seed")
    options = arguments.parse_args()
    table = repeats.run_all(repeat, [{"seed": options.first + k} for k in range(options.repeats)], options)
    raised = pd.DataFrame(
        {(row.seed, code, severity) for row in table.itertuples() for code, severity, _ in row.findings},
        columns=["seed", "code", "severity"],
    )
    rates = (raised.groupby(["severity", "code"]).size() / len(table)).rename("rate").reset_index()
    print(f"Of {len(table)} problems. A code that is not listed was never raised.")
    print(rates.to_string(index=False, float_format="{:.1%}".format))
    missed = rates[~rates["code"].isin(DESCRIPTIVE) & (rates["rate"] > rates["severity"].map(MOST))]
    if len(missed):
        raise SystemExit(f"Missed: {', '.join(missed['code'])} must be rarer.")


if __name__ == "__main__":
    main()
