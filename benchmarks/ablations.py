"""Switches off each of the sampler's refinements in turn, to see whether it pays.

"map" is SMC's triangular map. "restarts" are those of BFGS from the true curvature, where searches seem to
have found several modes. "MAP restarts" are the same for a MAP estimate in wide ranges, which is right within
a tenth of a standard deviation of NIST's. A mixture is right if every share is within 0.05. "jumps" are those
of the hyperparameters of groups, where a fit is right if it converges. "funnel" is the map that opens the
funnel of a shrinking bias, on simulators that are exact or nearly so. A fit is right if nothing diverges.
"""

import warnings
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np

import dcto_torch as dt
from benchmarks import mixtures, nist
from benchmarks.physics import CASES
from benchmarks.repeats import parser, run_all, timed
from benchmarks.specimen_cases import batches, theophylline
from dcto_torch.inference.adaptation.triangular_map import TriangularMap
from dcto_torch.inference.density import Pace
from dcto_torch.inference.groups.kernel import MultilevelKernel

SWITCHES = {
    "nothing": nullcontext,
    "map": lambda: mock.patch.object(TriangularMap, "fitted", lambda _: TriangularMap()),
    "restarts": lambda: mock.patch("dcto_torch.inference.search.laplace._MOST_RESTARTS", 0),
    "MAP restarts": lambda: mock.patch("dcto_torch.models.point_estimate._MOST_RESTARTS", 0),
    "funnel": lambda: mock.patch("dcto_torch.models.density._funnel", lambda _: None),
    "jumps": lambda: mock.patch.object(MultilevelKernel, "_jump"),
}
MOST_CALLS = 6_000


def sampled(name, seed, width="narrow"):
    result = nist.repeat("dcto_torch", name, width, seed)
    return result["right"] and result["converged"]


def mixed(name, seed):
    result = mixtures.repeat("auto", *map(int, name.split(" in ")), 0.05, seed)
    return result["error in a share"] < 0.05 and not result["not converged"]


def estimated(name, seed):
    rows, certified = nist.case(name)
    problem = nist.problem_of(nist.MODELS[name], rows, nist.ranges(certified, "wide"))
    errors = dt.calibrate(problem, "map", resamples=2, seed=seed).summary()["mean"] - certified["value"]
    return bool((errors / certified["sd"]).abs().max() < 0.1)


GROUPED = {
    "batches": batches,
    "theophylline": theophylline,
    "with a bias": partial(theophylline, discrepancy=True),
}


def grouped(name, seed):
    fit = dt.calibrate(GROUPED[name](), seed=seed)
    return all(finding.code != "not-converged" for finding in fit.verdict())


def exact(name, seed):
    case, random = CASES[name].at_strength(0.1 * (seed % 2)), np.random.default_rng(seed)
    return dt.calibrate(case.problem(case.truth(random), random, count=40), seed=seed).divergences == 0


SETS = {
    "exact": (exact, list(CASES), ["nothing", "funnel"]),
    "nist": (sampled, list(nist.MODELS), ["nothing", "map", "restarts"]),
    "wide": (partial(sampled, width="wide"), list(nist.MODELS), ["nothing", "restarts"]),
    "mixtures": (mixed, ["4 in 5", "8 in 10"], ["nothing", "map", "restarts"]),
    "estimates": (estimated, list(nist.MODELS), ["nothing", "MAP restarts"]),
    "groups": (grouped, list(GROUPED), ["nothing", "jumps"]),
}


class TooManyCalls(BaseException):
    pass


def repeat(kind, name, without, seed):
    """A fit is stopped, and is not right, after `MOST_CALLS` calls of the density or the residuals."""
    calls, split = 0, Pace.split

    def counted(*arguments):
        nonlocal calls
        if (calls := calls + 1) > MOST_CALLS:
            raise TooManyCalls
        return split(*arguments)

    def is_right():
        try:
            return SETS[kind][0](name, seed)
        except TooManyCalls:
            return False

    with (
        SWITCHES[without](),
        mock.patch.object(Pace, "split", counted),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        right, seconds = timed(is_right)
    return {"right": right, "stopped": calls > MOST_CALLS, "calls": calls, "seconds": seconds}


def main():
    arguments = parser(__doc__, 3)
    arguments.add_argument("--sets", nargs="+", default=list(SETS), choices=list(SETS))
    arguments.add_argument("--problems", nargs="+", help="only these")
    options = arguments.parse_args()
    # So that no job pays for the imports.
    sampled("Misra1a", 0)
    jobs = [
        {"kind": kind, "name": name, "without": without, "seed": seed}
        for seed in range(options.repeats)
        for kind in options.sets
        for name in SETS[kind][1]
        for without in SETS[kind][2]
        if name in (options.problems or [name])
    ]
    table = run_all(repeat, jobs, options).assign(fits=1)
    for keys in (["kind", "name", "without"], ["kind", "without"]):
        sums = table.groupby(keys, sort=False)[["fits", "right", "stopped", "calls", "seconds"]].sum()
        print(sums.round(1).to_string())


if __name__ == "__main__":
    main()
