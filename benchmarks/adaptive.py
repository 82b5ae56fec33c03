"""The adaptive study of the DCTO papers, a race against plain BoTorch, and the cost of an ask.

    python -m benchmarks.adaptive [--repeats 30] [--workers 2] [--cache rows.jsonl]
    python -m benchmarks.adaptive --steady
    python -m benchmarks.adaptive --published
    python -m benchmarks.adaptive --speed

In every case the true t_c secretly depends on the design. `--steady` runs the race with a constant t_c.
"""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import torch
from scipy.stats import gmean

import dcto_torch as dt
from benchmarks import rivals
from benchmarks.repeats import parser, run_all, timed
from benchmarks.synthetic_settings import AT, GAP, GOALS, problem_options
from dcto_torch.examples.isolator import vibration
from dcto_torch.examples.synthetic import Synthetic

BUDGET = 20
# The Monte Carlo error of a posterior mean is then a tenth of its sd, and the study takes half the time.
ESS = 100
PUBLISHED = {
    "adaptive": [0.163, 0.243, 0.213, 0.187, 0.183, 0.182, 0.167],
    "space-filling": [0.479, 0.414, 0.393, 0.348, 0.206, 0.329, 0.292],
}


def rig(study, seed):
    noise = np.random.default_rng(seed)
    return lambda x, t_d: study.reality(x, t_d) + noise.normal(0, study.noise_sd)


def estimates(design):
    means = design.draws.mean()
    return {"t_d": means["t_d"], "t_c": means["t_c"], "recommended": design.recommended["t_d"]}


def adaptive(study, seed):
    problem = study.problem(0, **problem_options(study))
    campaign = dt.Campaign(problem, GOALS, AT, "posterior", gap=GAP, ess=ESS, seed=seed, progress=False)
    return estimates(campaign.run(rig(study, seed), BUDGET).result())


def space_filling(study, seed):
    problem = study.problem(BUDGET, seed, **problem_options(study))
    return estimates(dt.dcto(problem, GOALS, AT, gap=GAP, ess=ESS, seed=seed, progress=False))


def defaults(study, seed):
    campaign = dt.Campaign(study.problem(0), {"y": dt.Minimize()}, ess=ESS, seed=seed, progress=False)
    return estimates(campaign.run(rig(study, seed), BUDGET).result())


def plain_botorch(study, seed, spread=True):
    measure = rig(study, seed)
    return {
        "recommended": 5
        * rivals.with_a_control(lambda x, t: measure(0.5 + x / 2, 5 * t), BUDGET, seed, spread)
    }


RIVALS = {"BoTorch": plain_botorch, "BoTorch, x held": partial(plain_botorch, spread=False)}
ARMS = {"adaptive": adaptive, "space-filling": space_filling, "defaults": defaults, **RIVALS}


def one_repeat(repeat, case, arm, stepped):
    seed = len(Synthetic.CASES) * repeat + Synthetic.CASES.index(case)
    result, seconds = timed(ARMS[arm], Synthetic(case, stepped), seed)
    return result | {"seconds": seconds}


@cache
def truth(case, stepped):
    study = Synthetic(case, stepped)
    return study, study.best_t_d()


def errors(row):
    (study, best), x = truth(row["case"], row["stepped"]), np.linspace(0.5, 1, 101)
    return pd.Series(
        {
            "t_d": row["t_d"] - best,
            "t_c": row["t_c"] - study.true_t_c(best),
            "recommended": row["recommended"] - best,
            "regret": np.mean(study.reality(x, row["recommended"]) - study.reality(x, best)),
        }
    )


def resamples(repeats):
    return np.random.default_rng(0).integers(0, repeats, (2000, repeats))


def print_interval(name, values):
    print(f"90% bootstrap interval of {name}: {np.quantile(values, [0.05, 0.95]).round(3)}")


def report_study(scores):
    rmse = scores.pow(2).groupby(["arm", "case"]).mean().pow(0.5)
    lines = {(name, arm): rmse.loc[arm, name] for name in ("t_d", "recommended", "t_c") for arm in PUBLISHED}
    lines |= {("t_d, published", arm): pd.Series(v, Synthetic.CASES) for arm, v in PUBLISHED.items()}
    table = pd.DataFrame(lines).T
    squares = scores.loc["adaptive", "t_d"].pow(2).unstack("case").to_numpy()
    print(f"RMSE over {len(squares)} repeats, with the published settings")
    print(table.assign(geometric=gmean(table, axis=1)).round(3).to_string())
    resampled = gmean(np.sqrt(squares[resamples(len(squares))].mean(1)), axis=1)
    print_interval("the geometric mean RMSE of t_d, adaptive", resampled)


def report_race(scores):
    regret = scores["regret"].unstack("arm")[["defaults", *RIVALS]]
    means = 1000 * regret.groupby("case").mean().T.assign(all=regret.mean())
    for rival in RIVALS:
        means.loc[f"ratio to {rival}"] = means.loc["defaults"] / means.loc[rival]
    print(f"\nMean regret of the recommended design, in thousandths\n{means.round(2).to_string()}")
    rmse = scores.loc["defaults", "recommended"].pow(2).groupby("case").mean().pow(0.5)
    print(f"RMSE of our recommendation: {rmse.round(3).to_dict()}, geometric mean {gmean(rmse):.3f}")
    print(f"Medians: {(1000 * regret.median()).round(2).to_dict()}")
    print(f"Repeats won: {regret[list(RIVALS)].gt(regret['defaults'], axis=0).mean().round(2).to_dict()}")
    by_repeat = regret.groupby("repeat").sum().to_numpy()
    totals = by_repeat[resamples(len(by_repeat))].sum(1)
    for column, rival in enumerate(RIVALS, 1):
        print_interval(f"the ratio to {rival}", totals[:, 0] / totals[:, column])


def run(given):
    arms = PUBLISHED if given.published else ["defaults", *RIVALS]
    grid = product(range(given.repeats), Synthetic.CASES, arms)
    jobs = [{"repeat": r, "case": c, "arm": a, "stepped": not given.steady} for r, c, a in grid]
    rows = run_all(one_repeat, jobs, given)
    scores = rows.apply(errors, axis=1).set_index([rows["arm"], rows["case"], rows["repeat"]]).sort_index()
    (report_study if given.published else report_race)(scores)
    print(f"\nCPU seconds a repeat: {rows.groupby('arm')['seconds'].mean().round(1).to_dict()}")


def speed():
    """Tell the measurements one by one, and time the ask after each against `dcto` on all of them."""
    torch.set_num_threads(1)
    cases = {
        "synthetic": (Synthetic("f1 1.5", stepped=True).problem(BUDGET), {"y": dt.Minimize()}),
        "vibration": (vibration(), {"damping": dt.Target(0.3)}),
    }
    for name, (problem, goals) in cases.items():
        colds, asks = [], []
        for seed in range(3):
            colds.append(timed(dt.dcto, problem, goals, seed=seed, progress=False)[1])
            campaign = dt.Campaign(problem.replace(measurements=None), goals, seed=seed)
            campaign.ask()
            for row in problem.measurements.sort_index().to_dict("records"):
                campaign.tell(row)
                asks.append(timed(campaign.ask)[1])
        cold = np.median(colds)
        print(
            f"{name}: cold dcto {cold:.2f} s; an ask {np.mean(asks):.3f} s on average "
            f"({np.mean(asks) / cold:.0%}), and {max(asks):.3f} s at most ({max(asks) / cold:.0%})"
        )


if __name__ == "__main__":
    arguments = parser(__doc__, repeats=30)
    arguments.add_argument("--speed", action="store_true", help="time an ask, instead of running the study")
    arguments.add_argument("--steady", action="store_true", help="race with a constant t_c")
    arguments.add_argument("--published", action="store_true", help="the papers' rule and settings, instead")
    given = arguments.parse_args()
    if given.speed:
        speed()
    else:
        run(given)
