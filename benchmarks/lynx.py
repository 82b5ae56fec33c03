"""Hares and lynxes: an ODE with errors on a log scale, beside the posterior that Stan gives.

    python -m benchmarks.lynx [--repeats 5] [--solvers vectorised solve_ivp]

The reference is from posteriordb's 10,000 draws.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

import dcto_torch as dt
from benchmarks import repeats
from benchmarks.data import DATA

REFERENCE = pd.DataFrame(
    {
        "mean": [0.5469, 0.0277, 0.8001, 0.0241, 34.04, 5.936, 0.2481, 0.2510],
        "sd": [0.0631, 0.0042, 0.0894, 0.0035, 2.917, 0.5305, 0.0433, 0.0436],
    },
    index=["alpha", "beta", "gamma", "delta", "hare0", "lynx0", "noise_sd[hare]", "noise_sd[lynx]"],
)
LONGEST_STEP = 0.125


def one_at_a_time(year, alpha, beta, gamma, delta, hare0, lynx0):
    def rates(_, z):
        return (alpha - beta * z[1]) * z[0], (delta * z[0] - gamma) * z[1]

    hare, lynx = solve_ivp(rates, (0, year[-1]), [hare0, lynx0], t_eval=year, rtol=1e-5).y
    return {"hare": hare, "lynx": lynx}


def all_at_once(year, alpha, beta, gamma, delta, hare0, lynx0):
    """Runge-Kutta steps on the logarithms."""
    growth, eating = np.array([alpha, -gamma]), np.array([-beta, delta])

    def rates(z):
        return growth + eating * np.exp(z[::-1])

    path = [z := np.log([hare0, lynx0])]
    for gap in np.diff(year):
        step = gap / (count := int(np.ceil(gap / LONGEST_STEP)))
        for _ in range(count):
            a = rates(z)
            b = rates(z + step / 2 * a)
            c = rates(z + step / 2 * b)
            z = z + step / 6 * (a + 2 * (b + c) + rates(z + step * c))
        path.append(z)
    return dict(zip(["hare", "lynx"], np.exp(np.stack(path, -1)), strict=True))


SOLVERS = {"vectorised": dt.Curve(all_at_once, vectorized=True), "solve_ivp": dt.Curve(one_at_a_time)}


def problem(curve):
    rate, meeting = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    start = stats.lognorm(1, scale=10)
    return dt.Problem(
        controls=["year"],
        series="year",
        calibration={
            "alpha": rate,
            "beta": meeting,
            "gamma": rate,
            "delta": meeting,
            "hare0": start,
            "lynx0": start,
        },
        outputs=["hare", "lynx"],
        simulator=curve,
        measurements=DATA / "lynx_hare.csv",
        transform="log",
        noise=dt.Noise(sd=stats.lognorm(1, scale=np.exp(-1))),
        discrepancy=False,
    )


def one_repeat(solver, seed):
    fit, seconds = repeats.timed(lambda: dt.calibrate(problem(SOLVERS[solver]), seed=seed))
    found = fit.summary().loc[REFERENCE.index]
    return {
        "worst mean, in sds": ((found["mean"] - REFERENCE["mean"]) / REFERENCE["sd"]).abs().max(),
        "worst sd, as a share": (found["sd"] / REFERENCE["sd"] - 1).abs().max(),
        "CPU seconds": seconds,
        "findings": " ".join(finding.code for finding in fit.verdict()),
    }


def main():
    arguments = repeats.parser(__doc__, 5)
    arguments.add_argument("--solvers", nargs="+", default=list(SOLVERS))
    options = arguments.parse_args()
    jobs = [{"solver": solver, "seed": seed} for solver in options.solvers for seed in range(options.repeats)]
    rows = repeats.run_all(one_repeat, jobs, options)
    print(rows.to_string(index=False, float_format="{:.3g}".format))
    if rows[["worst mean, in sds", "worst sd, as a share"]].max(axis=None) > 0.15:
        raise SystemExit("Missed: every mean must be within 0.15 sd, and every sd within 15%.")


if __name__ == "__main__":
    main()
