"""How often a limit asked at 90% holds in reality, for `dcto` and for the two-step baseline.

python -m benchmarks.limits [--repeats 300] [--workers 1] [--cache FILE]

A beam must be as light as possible while its sag stays below a limit at every load. The simulator has an
unknown constant and is biased in both outputs. Each repeat draws a new constant and new measurements.
"""

import numpy as np

import dcto_torch as dt
from benchmarks import repeats
from dcto_torch.examples import Beam

LIMIT, MEASUREMENTS = 0.5, 15
LOADS = np.linspace(0.5, 1.0, 101)


def least_mass(beam):
    true = beam.reality(LOADS[-1], *np.meshgrid(np.linspace(1, 2, 2001), np.linspace(1, 2, 101)))
    return true["mass"][true["sag"] <= LIMIT].min()


def one_repeat(seed):
    random = np.random.default_rng(seed)
    beam = Beam(softness=random.uniform(0.8, 1.6))
    fit = dt.calibrate(beam.problem(MEASUREMENTS, random), seed=seed)
    goals, result = {"mass": dt.Minimize(), "sag": dt.Below(LIMIT, 0.9)}, {}
    for method in ("dcto", "two-step"):
        # The recommendation does not depend on the design's own draws, so few are asked for.
        design = dt.dcto(fit, goals, method=method, ess=20, seed=seed)
        built = beam.reality(LOADS, **design.recommended)
        result[f"{method}: limit holds"] = float(built["sag"].max() <= LIMIT)
        result[f"{method}: mass over the least"] = float(built["mass"] / least_mass(beam) - 1)
    return result


def main():
    options = repeats.parser(__doc__, 300).parse_args()
    results = repeats.run_all(one_repeat, [{"seed": seed} for seed in range(options.repeats)], options)
    shares = results.drop(columns="seed").mean()
    print(f"{len(results)} repeats\n{shares.to_string(float_format='{:.1%}'.format)}")
    if shares["dcto: limit holds"] < 0.85:
        raise SystemExit("Missed: the limit must hold in 85% of the repeats.")


if __name__ == "__main__":
    main()
