"""How often a limit asked at 90% holds in reality, for `dcto` and for the two-step baseline.

python -m benchmarks.limits [--repeats 100] [--workers 1] [--cache FILE]

A beam must be as light as possible while its sag stays below a limit at every load. The simulator has an
unknown constant and is biased in both outputs. Each repeat draws a new constant and new measurements.
"""

import numpy as np
import pandas as pd
from scipy.stats import qmc

import dcto_torch as dt
from benchmarks import repeats

LIMIT, MEASUREMENTS, NOISE = 0.5, 15, {"sag": 0.02, "mass": 0.05}
SITES = {"load": (0.5, 1.0), "depth": (1.0, 2.0), "width": (1.0, 2.0)}
LOADS = np.linspace(*SITES["load"], 101)


def simulator(load, depth, width, softness):
    return {"sag": softness * load / (width * depth**2), "mass": width * depth + 0.1 * softness}


def reality(load, depth, width, softness):
    """The simulator leaves out shear, which matters most in a deep beam, and the mass of the fittings."""
    ideal = simulator(load, depth, width, softness)
    return {"sag": ideal["sag"] + 0.1 * load / (width * depth), "mass": ideal["mass"] + 0.15 * width}


def least_mass(softness):
    depth, width = np.meshgrid(np.linspace(*SITES["depth"], 2001), np.linspace(*SITES["width"], 101))
    true = reality(LOADS[-1], depth, width, softness)
    return true["mass"][true["sag"] <= LIMIT].min()


def one_repeat(seed):
    random = np.random.default_rng(seed)
    softness = random.uniform(0.8, 1.6)
    sites = qmc.scale(
        qmc.LatinHypercube(3, rng=random).random(MEASUREMENTS), *np.transpose([*SITES.values()])
    )
    sites = pd.DataFrame(sites, columns=list(SITES))
    true = reality(**sites, softness=softness)
    problem = dt.Problem(
        controls={"load": SITES["load"]},
        design={name: SITES[name] for name in ("depth", "width")},
        calibration={"softness": (0.5, 2.0)},
        outputs=list(NOISE),
        simulator=simulator,
        measurements=sites.assign(**{name: random.normal(true[name], sd) for name, sd in NOISE.items()}),
    )
    fit, goals = dt.calibrate(problem, seed=seed), {"mass": dt.Minimize(), "sag": dt.Below(LIMIT, 0.9)}
    result = {}
    for method in ("dcto", "two-step"):
        # The recommendation does not depend on the design's own draws, so few are asked for.
        design = dt.dcto(fit, goals, method=method, ess=20, seed=seed)
        built = reality(LOADS, **design.recommended, softness=softness)
        result[f"{method}: limit holds"] = float(built["sag"].max() <= LIMIT)
        result[f"{method}: mass over the least"] = float(built["mass"] / least_mass(softness) - 1)
    return result


def main():
    options = repeats.parser(__doc__, 100).parse_args()
    results = repeats.run_all(one_repeat, [{"seed": seed} for seed in range(options.repeats)], options)
    shares = results.drop(columns="seed").mean()
    print(f"{len(results)} repeats\n{shares.to_string(float_format='{:.1%}'.format)}")
    if shares["dcto: limit holds"] < 0.85:
        raise SystemExit("Missed: the limit must hold in 85% of the repeats.")


if __name__ == "__main__":
    main()
