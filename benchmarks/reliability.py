"""Is a probability of failure right, how quick is it, and does its interval hold?

    python -m benchmarks.reliability [cheap expensive race coverage design tank] [--repeats 10] [--workers 1]

cheap, expensive: each known problem by its function, and through `Expensive` with a budget of 100.
race: OpenTURNS's subset sampling, which must be installed, at the size that gives it an error of 10%, beside
    ours. An error is the root mean square over the seeds, as a share of the truth.
coverage: the missing-physics problems, with 40 measurements. Each setting is normal in service, about the
    middle of its range, with an eighth of that range as its sd. The limit is one that reality passes, high or
    low in turn, with a probability between 1e-2 and 1e-4.
design: designs for one failure in a million, judged by closed forms and quadrature.
tank: Sandia's challenge.
"""

import time

import numpy as np
import pandas as pd
from scipy import integrate, stats
from scipy.stats import qmc

import dcto_torch as dt
from benchmarks.data import DATA
from benchmarks.fields import tank_problem
from benchmarks.physics import CASES, UNTUNED
from benchmarks.reliability_cases import AWKWARD, LIMITS, PUBLISHED, SMOOTH
from benchmarks.repeats import print_tables, run_all, timed

KNOWN = PUBLISHED | SMOOTH | AWKWARD
SHARE = 0.999999


def estimated(name, budget, seed):
    case, calls = KNOWN[name], [0]

    def simulator(**inputs):
        margins = case.simulator(**inputs)
        calls[0] += margins.size
        return margins

    problem = case.problem().replace(simulator=dt.Expensive(simulator, budget) if budget else simulator)
    calls[0] = 0
    risk, seconds = timed(dt.reliability, problem, LIMITS, seed=seed)
    low, high = risk.summary().loc["probability", ["q05", "q95"]]
    return {
        "error": risk.probability / case.probability - 1,
        "holds": float(low <= case.probability <= high),
        "calls": calls[0],
        "seconds": seconds,
        "findings": " ".join(each.code for each in risk.verdict()),
    }


def known(names, budget, options):
    jobs = [
        {"name": name, "budget": budget, "seed": seed} for name in names for seed in range(options.repeats)
    ]
    return (
        run_all(estimated, jobs, options)
        .groupby("name", sort=False)
        .agg(
            error=("error", root_mean_square),
            worst=("error", lambda errors: errors.abs().max()),
            holds=("holds", "mean"),
            calls=("calls", "mean"),
            most=("calls", "max"),
            seconds=("seconds", "mean"),
            findings=("findings", lambda each: dict(each[each != ""].value_counts().map(int))),
        )
    )


def root_mean_square(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def cheap(options):
    return known(KNOWN, None, options)


def expensive(options):
    return known(PUBLISHED | SMOOTH, 100, options)


def subset_sampling(case, size, seed):
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    laws = [
        ot.Normal() if each.dist.name == "norm" else ot.LogNormal(np.log(each.median()), each.args[0])
        for each in case.inputs
    ]
    margin = ot.PythonFunction(len(laws), 1, func_sample=lambda x: case.margin(np.asarray(x).T)[:, None])
    vector = ot.CompositeRandomVector(margin, ot.RandomVector(ot.JointDistribution(laws)))
    algorithm, began = ot.SubsetSampling(ot.ThresholdEvent(vector, ot.Less(), 0.0)), time.process_time()
    algorithm.setBlockSize(size)
    algorithm.setMaximumOuterSampling(1)
    algorithm.run()
    error = algorithm.getResult().getProbabilityEstimate() / case.probability - 1
    return error, margin.getEvaluationCallsNumber(), time.process_time() - began


def race(options):
    """Its error falls as the root of its size, so each cost is also given at our error."""
    ours, rows = known(PUBLISHED, None, options), {}
    for name, case in PUBLISHED.items():
        for size in 1000 * 2 ** np.arange(8):
            errors, calls, seconds = np.transpose(
                [subset_sampling(case, int(size), seed) for seed in range(30)]
            )
            if (error := root_mean_square(errors)) < 0.1:
                break
        scale = (error / ours.loc[name, "error"]) ** 2
        rows[name] = {"its error": error, "its calls": calls.mean(), "its seconds": seconds.mean()}
        rows[name] |= {"projected calls": scale * calls.mean(), "projected seconds": scale * seconds.mean()}
    return ours[["error", "calls", "seconds"]].join(pd.DataFrame(rows).T)


def covered(name, strength, seed):
    case = (CASES | UNTUNED)[name].at_strength(strength)
    random = np.random.default_rng([list(CASES | UNTUNED).index(name), seed, round(100 * strength), 34])
    truth, sign, chance = case.truth(random, margin=0), (-1) ** seed, 10 ** random.uniform(-4, -2)
    inputs = {
        n: stats.truncnorm(-4, 4, (low + high) / 2, (high - low) / 8) for n, (low, high) in case.sites.items()
    }
    # Random points would put an error of 7% into a true probability of 1e-4, as much as some intervals have.
    shares = qmc.Sobol(len(inputs), rng=seed).random_base2(21).T
    parts = case.reality(
        **{n: each.ppf(u) for (n, each), u in zip(inputs.items(), shares, strict=True)}, **truth
    )
    limit = (dt.Below if sign > 0 else dt.Above)(sign * np.quantile(sign * parts, 1 - chance))
    problem = case.problem(truth, random, count=40, noise=dt.Noise(gauge=True))
    held = {}
    for label, stated in (("holds", problem), ("with no bias", problem.replace(discrepancy=False))):
        risk = dt.reliability(stated, {"y": limit}, inputs, seed=seed)
        low, high = risk.summary().loc["probability", ["q05", "q95"]]
        held |= {label: float(low <= chance <= high)} | (
            {"too low": float(high < chance)} if label == "holds" else {}
        )
    return held


def coverage(options):
    jobs = [
        {"name": name, "strength": strength, "seed": seed}
        for seed in range(options.repeats)
        for name in CASES | UNTUNED
        for strength in (0.3, 1.0)
    ]
    rows = run_all(covered, jobs, options)
    rows["problems"] = np.where(rows["name"].isin(CASES), "tuned", "untuned")
    return rows.drop(columns=["name", "seed"]).groupby(["problems", "strength"]).agg(["mean", "count"])


def _buckling(width):
    """The chance that a strut of that width, sd 0.05, is weaker than 1, if its modulus is log-normal."""
    return integrate.quad(
        lambda w: stats.norm(width, 0.05).pdf(w) * stats.norm.cdf(-3 * np.log(w) / 0.1),
        width - 0.5,
        width + 0.5,
    )[0]


DESIGNS = {
    "a sum": (
        {"simulator": lambda d, a: d + a - 1, "scatter": {"d": 0.1, "a": 0.2}, "noise_sd": 0.1},
        lambda d: stats.norm(d, 0.06**0.5).cdf(1),
    ),
    "both sides": (
        {"simulator": lambda d, a: d - (a - 1) ** 2, "scatter": {"a": 0.2}},
        lambda d: stats.chi2(1, scale=0.04).sf(d - 1),
    ),
    "a strut": (
        {"simulator": lambda d, a: d**3 * a, "scatter": {"d": 0.05, "a": stats.lognorm(0.1, loc=-1)}},
        _buckling,
    ),
    "a heavy tail": (
        {"simulator": lambda d, a: d * a, "scatter": {"d": stats.t(5, 0, 0.05)}},
        lambda d: stats.t(5, d, 0.05).cdf(1),
    ),
}


def design(_):
    rows = {}
    for name, (stated, failing) in DESIGNS.items():
        problem = dt.Problem(design={"d": (0.5, 4), "a": 1.0}, outputs="y", **stated)
        best, seconds = timed(dt.dcto, problem, {"d": dt.Minimize(), "y": dt.Above(1, share=SHARE)}, seed=0)
        rows[name] = {
            "failing, over what was asked": failing(best.recommended["d"]) / (1 - SHARE),
            "seconds": seconds,
        }
    return pd.DataFrame(rows).T


def tank(_):
    """The coupons are all from one tank. Each stands for a tank here, which may understate the spread.

    The thickness's spread is held at the coupons' own. If it is learned, the tanks' thicknesses leave the
    runs, where the emulator's error excuses any misfit, and the fit does not converge.
    """
    coupons = pd.read_csv(DATA / "tank_coupons.csv").add_prefix("coupon ")
    constants = {"modulus": (2.6e7, 3e7), "poisson": (0.25, 0.3), "length": None, "radius": None}
    constants |= {
        "thickness": dt.PerGroup((0.2, 0.26), spread=0.025),
        "yield_stress": dt.PerGroup((30_000, 60_000)),
    }
    cut = {name: constants[name] for name in ("modulus", "poisson", "thickness", "yield_stress")}
    gauges = {
        "coupon thickness": dt.Noise(0.001, gauge=True),
        "coupon yield_stress": dt.Noise(300, gauge=True),
    }
    experiments = {
        "coupons": dt.Problem(
            calibration=cut,
            outputs=list(coupons),
            simulator=lambda **own: {f"coupon {name}": value for name, value in own.items()},
            measurements=coupons.assign(tank=range(len(coupons))),
            group="tank",
            noise=gauges,
            discrepancy=False,
        ),
        "tanks": tank_problem(
            calibration=constants, group="tank", derived={"margin": "yield_stress - peak_stress"}
        ),
    }
    fit, fitting = timed(dt.calibrate, experiments, seed=0)
    service = {"pressure": 73.5, "height": 50, "weight": 3.24}
    risk, judging = timed(dt.reliability, fit["tanks"], {"margin": dt.Above(0)}, service, seed=0)
    print(f"{risk}\n\n{fit['tanks'].predict([service | {'x': 0, 'angle': 30}]).T}")
    print(f"The fit takes {fitting:.0f} CPU s, and the probability {judging:.0f}.")
    return risk.summary()


def main():
    print_tables(__doc__, 10, cheap, expensive, race, coverage, design, tank)


if __name__ == "__main__":
    main()
