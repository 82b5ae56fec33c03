"""What it costs that twelve shares must sum to one, beside the same problem with no constraint.

python -m benchmarks.shares [--repeats 3]
"""

import numpy as np

import dcto_torch as dt
from benchmarks import repeats

NAMES, GOALS = [f"w{index}" for index in range(12)], {"y": dt.Minimize()}


def one_repeat(seed):
    ideal = dict(zip(NAMES, np.random.default_rng(seed).dirichlet(np.ones(len(NAMES))), strict=True))
    free = dt.Problem(
        design=dict.fromkeys(NAMES, (0, 1)),
        outputs="y",
        simulator=lambda **shares: sum((shares[name] - ideal[name]) ** 2 for name in NAMES),
    )
    tied, row = free.replace(constraints=dt.Linear(dict.fromkeys(NAMES, 1), low=1, high=1)), {}
    for label, problem in (("free", free), ("tied", tied)):
        best, row[f"design, {label}"] = repeats.timed(dt.dcto, problem, GOALS, seed=seed)
        asked, row[f"ask, {label}"] = repeats.timed(
            lambda p: dt.Campaign(p, GOALS, seed=seed).ask(4), problem
        )
    assert np.allclose(asked.sum(axis=1), 1) and np.allclose(best.draws[NAMES].sum(axis=1), 1)
    return row | {"largest miss": max(abs(best.recommended[name] - ideal[name]) for name in NAMES)}


def main():
    options = repeats.parser(__doc__, 3).parse_args()
    rows = repeats.run_all(one_repeat, [{"seed": seed} for seed in range(options.repeats)], options)
    ratios = {job: rows[f"{job}, tied"].sum() / rows[f"{job}, free"].sum() for job in ("design", "ask")}
    print(f"CPU seconds\n{rows.to_string(index=False, float_format='{:.3g}'.format)}\n{ratios}")
    if max(ratios.values()) > 5:
        raise SystemExit("Missed: the constraint may cost five times at most.")


if __name__ == "__main__":
    main()
