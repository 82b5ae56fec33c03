"""The synthetic study of the DCTO papers, with the published settings and with our defaults."""

import numpy as np
import pandas as pd
from scipy.stats import gmean

import dcto_torch as dt
from benchmarks import synthetic_settings as published
from benchmarks.repeats import parser, run_all
from dcto_torch.examples import Synthetic

PUBLISHED = {
    "var t_c": [0.0063, 0.0140, 0.0141, 0.0143, 0.0609, 0.0134, 0.0143],
    "var t_d": [0.145, 0.149, 0.149, 0.135, 0.080, 0.088, 0.095],
    "var t_d, two-step": [0.129, 0.129, 0.131, 0.116, 0.073, 0.074, 0.081],
    "RMSE t_c": [0.079, 0.096, 0.137, 0.109, 0.158, 0.294, 0.279],
    "RMSE t_d": [0.120, 0.149, 0.209, 0.130, 0.123, 0.092, 0.100],
}
# A separate, coarser implementation of the same model.
PROTOTYPE = {
    "var t_c": [0.0060, 0.0141, 0.0155, 0.0151, 0.0211, 0.0134, 0.0134],
    "var t_d": [0.141, 0.146, 0.146, 0.130, 0.080, 0.084, 0.085],
}


def holds(draws, truth):
    low, high = draws.quantile([0.05, 0.95])
    return bool(low <= truth <= high)


def repeat(settings, case, seed):
    study = Synthetic(case)
    best, data_seed = study.best_t_d(), 1000 * Synthetic.CASES.index(case) + seed
    if settings == "published":
        problem = study.problem(20, data_seed, **published.problem_options(study))
        wishes = {"goals": published.GOALS, "at": published.AT, "gap": published.GAP}
    else:
        problem, wishes = study.problem(30, data_seed), {"goals": {"y": dt.Minimize()}}
    fit = dt.calibrate(problem, seed=seed)
    design, two_step = (dt.dcto(fit, **wishes, method=method, seed=seed) for method in ("dcto", "two-step"))
    return {
        "var t_c": fit.draws["t_c"].var(),
        "var t_d": design.draws["t_d"].var(),
        "var t_d, two-step": two_step.draws["t_d"].var(),
        "RMSE t_c": fit.draws["t_c"].mean() - 2,
        "RMSE t_d": design.draws["t_d"].mean() - best,
        "RMSE optimum": design.optimum["t_d"].mean() - best,
        "RMSE recommended": design.recommended["t_d"] - best,
        "RMSE recommended, two-step": two_step.recommended["t_d"] - best,
        "covers t_c": holds(fit.draws["t_c"], 2),
        "covers optimum": holds(design.optimum["t_d"], best),
        "covers optimum, two-step": holds(two_step.optimum["t_d"], best),
        "doubts the data": any(f.code in ("outlying-measurement", "skewed-output") for f in fit.verdict()),
        "converged": all(finding.code != "not-converged" for finding in design.verdict()),
    }


def table(rows):
    by_case = rows.drop(columns=["settings", "seed"]).groupby("case", sort=False)
    result = by_case.agg(lambda c: np.sqrt((c**2).mean()) if c.name.startswith("RMSE") else c.mean()).T
    result["geometric mean"] = result[result.index.str.startswith("RMSE")].astype(float).apply(gmean, axis=1)
    return result


def main():
    arguments = parser(__doc__, 30)
    arguments.add_argument("--settings", nargs="+", default=["published", "defaults"])
    options = arguments.parse_args()
    for settings in options.settings:
        jobs = [
            {"settings": settings, "case": case, "seed": seed}
            for seed in range(options.repeats)
            for case in Synthetic.CASES
        ]
        ours = table(run_all(repeat, jobs, options))
        if settings == "published":
            others = {"published": PUBLISHED, "prototype": PROTOTYPE}
            frames = {name: pd.DataFrame(rows, index=Synthetic.CASES).T for name, rows in others.items()}
            ours = pd.concat({"ours": ours.loc[list(PUBLISHED)], **frames}).swaplevel().loc[list(PUBLISHED)]
        print(f"\n{settings}, {options.repeats} repeats")
        print(ours.to_string(float_format="{:.4f}".format, na_rep=""))


if __name__ == "__main__":
    main()
