"""The three inversion methods beside the published tables, SciPy and SPOTPY.

python -m benchmarks.inversion [--repeats 20] [--workers 1] [--cache FILE]
"""

import math
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks import inversion_rivals as rivals
from benchmarks import repeats
from benchmarks.data import DATA
from dcto_torch import examples

CATCHMENT = DATA / "hymod_catchment.csv"


@dataclass(frozen=True)
class Case:
    """A problem, the RMSE that the default must reach, and the paper's history matching (budget, cutoff)."""

    name: str
    function: Callable[..., pd.Series]
    variables: dict[str, tuple[float, float]]
    target: pd.Series
    initial: int
    budget: int
    goal: float
    published: tuple[int, float] | None = None


PUBLISHED = {
    "MSCE": {"Easom": 3.1e-7, "Harari–Steinberg": 0.246, "Bliznyuk": 0.0221},
    "history matching, larger budget": {"Easom": 2.46e-7, "Harari–Steinberg": 0.209, "Bliznyuk": 0.129},
    "MSCE, larger budget": {"Easom": 1.48e-7, "Harari–Steinberg": 0.134, "Bliznyuk": 0.0194},
}


def cases():
    for name, example, *settings in [
        ("Easom", examples.easom(), 15, 50, 1e-9, (230, 0.5)),
        ("Harari–Steinberg", examples.harari_steinberg(), 18, 66, 1e-5, (93, 3.0)),
        ("Bliznyuk", examples.bliznyuk(), 30, 120, 1e-6, (269, 0.7)),
    ]:
        yield Case(name, example.function, example.variables, example.target, *settings)
    if not CATCHMENT.exists():
        print("HYMOD is skipped: the catchment is not in ../shared/data.")
        return
    days = pd.read_csv(CATCHMENT, index_col="date", parse_dates=True)
    example = examples.hymod(days.rainfall, days.evaporation)
    yield Case("HYMOD", example.function, example.variables, days.discharge, 40, 120, 7.51)


def ours(case, seed, **options):
    result = dt.invert(
        case.function,
        case.variables,
        case.target,
        case.budget,
        case.initial,
        seed=seed,
        progress=False,
        **options,
    )
    return {"errors": result.runs.rmse.fillna(math.inf).tolist(), "verdict": list(map(str, result.verdict()))}


def failing(case, seed):
    def function(**inputs):
        # The same inputs always fail, so asking again does not help.
        return None if zlib.crc32(repr(inputs).encode()) % 10 == 0 else case.function(**inputs)

    return ours(replace(case, function=function), seed)


def contenders(case):
    yield "default", ours
    yield "default, batches of 4", partial(ours, batch=4)
    if case.name == "Harari–Steinberg":
        yield "default, 1 run in 10 fails", failing
    yield "MSCE", partial(ours, method="msce")
    yield "history matching", partial(ours, method="history-matching")
    yield "SciPy least_squares", rivals.least_squares_with_restarts
    if case.published:
        budget, cutoff = case.published

        def larger(case, seed, **options):
            return ours(replace(case, budget=budget), seed, **options)

        yield "history matching, larger budget", partial(larger, method="history-matching", cutoff=cutoff)
        yield "MSCE, larger budget", partial(larger, method="msce")
    else:
        yield "SPOTPY SCE-UA", rivals.shuffled_complex_evolution
        yield "SPOTPY DDS", rivals.dynamically_dimensioned_search


def measure(name, label, seed):
    case = next(case for case in cases() if case.name == name)
    start = time.process_time()
    row = {"needed": 0} | dict(contenders(case))[label](case, seed)
    return row | {"seconds": time.process_time() - start}


def line(case, label, rows):
    best = np.array([min(row["errors"]) for row in rows])
    needed = np.median([row["needed"] or rivals.first_to_reach(case.goal, row["errors"]) for row in rows])
    digits = ".4f" if case.name == "HYMOD" else ".2g"
    cells = [
        label,
        f"{np.median([len(row['errors']) for row in rows]):.0f}",
        f"{np.median(best):{digits}}",
        f"{best.max():{digits}}",
        PUBLISHED.get(label, {}).get(case.name, ""),
        f"{(best <= case.goal).sum()} of {len(rows)}",
        f"{needed:.0f}" if math.isfinite(needed) else "",
        f"{np.median([row['seconds'] for row in rows]):.1f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    arguments = repeats.parser(__doc__, 20).parse_args()
    for case in cases():
        print(f"\n{case.name}: {case.initial} initial runs, budget {case.budget}, goal {case.goal:g}\n")
        print("| Method | Runs | Median RMSE | Worst | Published | Seeds at goal | Runs to goal | CPU s |")
        print("|---" * 8 + "|")
        results = {}
        for label, _ in contenders(case):
            # This one alone costs as much as all the others.
            seeds = range(-(-arguments.repeats // 4) if label == "MSCE, larger budget" else arguments.repeats)
            jobs = [{"name": case.name, "label": label, "seed": seed} for seed in seeds]
            results[label] = repeats.run_all(measure, jobs, arguments).to_dict("records")
            print(line(case, label, results[label]), flush=True)
        findings = [text.split(",")[0].split(":")[0] for row in results["default"] for text in row["verdict"]]
        counts = pd.Series(
            [text if "on-bound" in text else text.split()[0] for text in findings]
        ).value_counts()
        print(f"\nSeeds with each finding, by default: {counts.to_dict()}")


if __name__ == "__main__":
    main()
