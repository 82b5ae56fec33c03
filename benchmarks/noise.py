"""How often 90% intervals cover, with a discrepancy and errors that are relative, Student t or censored.

    python -m benchmarks.noise [--repeats 200] [--workers 1] [--cache FILE]

Each repeat draws the constant, the bias and the errors from what the model is told of them.
"""

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks import repeats

SITES, BETWEEN = np.linspace(0.1, 1, 20), np.array([0.2, 0.55, 0.93])
BIAS_SD, LENGTHSCALE, LIMIT = 0.2, 0.4, 1.6
KINDS = {
    "relative": dt.Noise(sd=0.02, relative=0.15),
    "student": dt.Noise(sd=0.25, tails="student"),
    "censored": dt.Noise(sd=0.25),
}


def line(x, slope):
    return 1 + slope * x


def one_repeat(kind, seed):
    random, x = np.random.default_rng(seed), np.r_[SITES, BETWEEN]
    covariance = BIAS_SD**2 * np.exp(-((x - x[:, None]) ** 2) / (2 * LENGTHSCALE**2))
    slope, noise = random.uniform(0.5, 4), KINDS[kind]
    true, held_out = np.split(
        random.multivariate_normal(line(x, slope), covariance, method="eigh"), [len(SITES)]
    )
    errors = random.standard_t(4, len(SITES)) if kind == "student" else random.normal(size=len(SITES))
    cells = list(true + errors * np.hypot(noise.sd, noise.relative * true))
    if kind == "censored":
        cells = [f"<{LIMIT}" if cell < LIMIT else cell for cell in cells]
    problem = dt.Problem(
        controls={"x": (0, 1)},
        calibration={"slope": (0.5, 4)},
        outputs="y",
        simulator=line,
        measurements={"x": SITES, "y": cells},
        noise=noise,
        discrepancy=dt.Discrepancy(sd=BIAS_SD, lengthscale=LENGTHSCALE),
    )
    fit = dt.calibrate(problem, seed=seed)
    found, band = fit.summary().loc["slope"], fit.predict({"x": BETWEEN})
    return {
        "constant": float(found["q05"] <= slope <= found["q95"]),
        "reality": float(pd.Series(held_out).between(band["y_lower"], band["y_upper"]).mean()),
    }


def main():
    options = repeats.parser(__doc__, 200).parse_args()
    jobs = [{"kind": kind, "seed": seed} for kind in KINDS for seed in range(options.repeats)]
    shares = repeats.run_all(one_repeat, jobs, options).drop(columns="seed").groupby("kind").mean()
    print(f"{options.repeats} repeats\n{shares.to_string(float_format='{:.1%}'.format)}")
    if (shares - 0.9).abs().max(axis=None) > 2.6 * np.sqrt(0.09 / options.repeats):
        raise SystemExit("Missed: each share must be 90%, within 2.6 standard errors.")


if __name__ == "__main__":
    main()
