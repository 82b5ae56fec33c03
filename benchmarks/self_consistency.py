"""Simulation-based calibration (Talts and others 2018), and coverage when the emulator has only eight runs.

Each problem draws its parameters from the prior and its measurements from the model. If the posterior is
right, the rank of the true value among the draws is uniform.
"""

import numpy as np
import pandas as pd
from scipy import stats
from torch.distributions import LogNormal

import dcto_torch as dt
from benchmarks.repeats import parser, run_all
from dcto_torch.simulation.designs import space_filling

LOW, HIGH = 0.5, 2.5
SD, LENGTHSCALE = (np.log(0.08), 0.4), (np.log(0.5), 0.4)


def simulator(x, t):
    return np.sin(2.5 * t * x) / 2 + t * x**2


def runs(count, seed):
    x, t = space_filling(count, 2, kind="maximin", seed=seed).T
    table = pd.DataFrame({"x": x, "t": LOW + (HIGH - LOW) * t})
    return table.assign(y=simulator(**table))


def repeat(kind, sampler, seed):
    random = np.random.default_rng(seed)
    truth, x = random.uniform(LOW, HIGH), np.r_[0, random.uniform(size=8), 1]
    if kind == "eight runs":
        noise, bias, discrepancy = 1e-4, 0, False
    else:
        sd, lengthscale, noise = random.lognormal(*SD), random.lognormal(*LENGTHSCALE), 0.05
        covariance = sd**2 * np.exp(-((x[:, None] - x) ** 2) / (2 * lengthscale**2))
        bias = random.multivariate_normal(np.zeros(len(x)), covariance, method="eigh")
        discrepancy = dt.Discrepancy(sd=LogNormal(*SD), lengthscale=LogNormal(*LENGTHSCALE))
    source = (
        {"simulator": simulator}
        if kind == "direct"
        else {"runs": runs(8 if kind == "eight runs" else 25, seed)}
    )
    problem = dt.Problem(
        controls={"x": (0, 1)},
        calibration={"t": (LOW, HIGH)},
        outputs="y",
        measurements={"x": x, "y": simulator(x, truth) + bias + random.normal(0, noise, len(x))},
        noise_sd=noise,
        discrepancy=discrepancy,
        **source,
    )
    return {"rank": float((dt.calibrate(problem, sampler=sampler, seed=seed).draws["t"] < truth).mean())}


def main():
    arguments = parser(__doc__, 200)
    arguments.add_argument("--kinds", nargs="+", default=["direct", "emulator", "eight runs"])
    arguments.add_argument("--sampler", default="auto", choices=["auto", "hmc", "smc"])
    options = arguments.parse_args()
    for kind in options.kinds:
        jobs = [{"kind": kind, "sampler": options.sampler, "seed": seed} for seed in range(options.repeats)]
        ranks = run_all(repeat, jobs, options)["rank"]
        counts = np.histogram(ranks, bins=10, range=(0, 1))[0]
        print(
            f"{kind}: ranks by tenth {counts.tolist()}, chi-squared p = "
            f"{stats.chisquare(counts).pvalue:.2f}, 90% intervals cover "
            f"{ranks.between(0.05, 0.95).mean():.1%} of {len(ranks)}"
        )


if __name__ == "__main__":
    main()
