"""A campaign against plain BoTorch, over 2 to 4 design variables, with good and useless simulators.

python -m benchmarks.campaigns [--repeats 10] [--workers 2] [--cache rows.jsonl]
python -m benchmarks.campaigns --limit
"""

from itertools import product

import dcto_torch as dt
from benchmarks import rivals
from benchmarks.campaign_cases import FREE, KINDS, LIMITED, case
from benchmarks.repeats import parser, run_all, timed

ESS = 100


def one_repeat(name, kind, seed, arm):
    posed, found = case(name, kind, seed), {}
    if arm == "BoTorch":
        u, seconds = timed(rivals.over_a_cube, posed)
        asks = posed.budget - 2 * posed.size - 1
    else:
        campaign, measure = dt.Campaign(posed.problem(), posed.goals(), ess=ESS, seed=seed), posed.rig()
        asks = posed.budget
        _, seconds = timed(campaign.run, lambda **u: measure([u[name] for name in posed.names]), asks)
        design = campaign.result()
        u = list(design.recommended.values())
        found = {"misleads": "simulator-misleads" in [finding.code for finding in design.verdict()]}
    return found | {
        "regret": posed.regret(u),
        "kept": bool(posed.reality(u) <= posed.limit),
        "ask": seconds / asks,
    }


def main():
    arguments = parser(__doc__, 10)
    arguments.add_argument("--limit", action="store_true", help="the problems with a limit")
    arguments.add_argument("--first", type=int, default=0, help="the first seed")
    options = arguments.parse_args()
    names, kinds = (LIMITED, KINDS[:1]) if options.limit else (FREE, KINDS)
    grid = list(product(range(options.first, options.first + options.repeats), names, kinds))
    ours = run_all(
        one_repeat, [{"name": n, "kind": k, "seed": s, "arm": "ours"} for s, n, k in grid], options
    )
    # The rival sees no simulator, and reality is the same in all but the scaled kind.
    jobs = [
        {"name": n, "kind": k if k == "scaled" else "smooth", "seed": s, "arm": "BoTorch"} for s, n, k in grid
    ]
    distinct = list({tuple(job.values()): job for job in jobs}.values())
    theirs = run_all(one_repeat, distinct, options).set_index(["name", "kind", "seed"])
    theirs = theirs.loc[[(job["name"], job["kind"], job["seed"]) for job in jobs]].reset_index(drop=True)
    rows = ours.join(theirs[["regret", "kept", "ask"]].add_suffix(", BoTorch"))
    rows["won"] = rows["regret"] < rows["regret, BoTorch"]
    unused = ["seed", "arm", *([] if options.limit else ["kept", "kept, BoTorch"])]
    table = rows.drop(columns=unused).groupby(["kind", "name"], sort=False).mean().sort_index()
    table["ratio"] = table["regret"] / table["regret, BoTorch"]
    print(table.to_string(float_format="{:.3g}".format))
    print(f"The mean of the ratios: {table['ratio'].groupby('kind').mean().round(2).to_dict()}")


if __name__ == "__main__":
    main()
