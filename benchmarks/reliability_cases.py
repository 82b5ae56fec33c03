"""Problems with a known probability of failure. Each fails where its margin `g` is below zero.

The first three are published: four branches (Waarts 2000), and RP8 and RP107 of the TNO reliability
challenge. The rest were made up afterwards, and each has a closed form.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import dcto_torch as dt

NORMAL, LIMITS = stats.norm(), {"g": dt.Above(0)}


@dataclass(frozen=True)
class Case:
    """`margin` takes the inputs along its first axis."""

    margin: Callable
    inputs: list
    probability: float

    def simulator(self, **inputs):
        return self.margin(np.array(np.broadcast_arrays(*(inputs[name] for name in self.controls))))

    @property
    def controls(self):
        return {f"x{place}": each for place, each in enumerate(self.inputs, 1)}

    def problem(self, budget=None):
        simulator = self.simulator if budget is None else dt.Expensive(self.simulator, budget)
        return dt.Problem(controls=self.controls, outputs="g", simulator=simulator)


def log_normal(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))


def four_branches(x):
    return np.minimum(3 + 0.1 * (x[0] - x[1]) ** 2 - abs(x[0] + x[1]) / 2**0.5, 7 / 2**0.5 - abs(x[0] - x[1]))


PUBLISHED = {
    "four branches": Case(four_branches, [NORMAL] * 2, 2.22e-3),
    "RP8": Case(
        lambda x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
        [log_normal(120, 12)] * 4 + [log_normal(50, 10), log_normal(40, 8)],
        7.9e-4,
    ),
    "RP107": Case(lambda x: 5 * 10**0.5 - x.sum(0), [NORMAL] * 10, NORMAL.sf(5)),
}
SMOOTH = {
    "one in a billion": Case(lambda x: 6 * 3**0.5 - x.sum(0), [NORMAL] * 3, NORMAL.sf(6)),
    "a product": Case(lambda x: 9 - x.prod(0), [stats.lognorm(0.3)] * 4, NORMAL.sf(np.log(9) / 0.6)),
    "a ring": Case(lambda x: 16 - (x**2).sum(0), [NORMAL] * 2, stats.chi2(2).sf(16)),
    "a sum of waits": Case(lambda x: 14 - x.sum(0), [stats.expon()] * 3, stats.gamma(3).sf(14)),
}
AWKWARD = {
    "a steep second side": Case(
        lambda x: np.minimum(5 - x[0], np.minimum(30 * (5 + x[0]), 9)), [NORMAL] * 2, 2 * NORMAL.sf(5)
    ),
    "pass or fail": Case(
        lambda x: np.where(x.sum(0) > 4.5 * 3**0.5, -1.0, 1.0), [NORMAL] * 3, NORMAL.sf(4.5)
    ),
    "a narrow band": Case(lambda x: abs(x[0] - 3) - 0.001, [NORMAL] * 2, NORMAL.sf(2.999) - NORMAL.sf(3.001)),
    "a small ball": Case(
        lambda x: (x[0] - 3) ** 2 + x[1] ** 2 + x[2] ** 2 - 0.04, [NORMAL] * 3, stats.ncx2(3, 9).cdf(0.04)
    ),
    "a shell in 10": Case(lambda x: 50 - (x**2).sum(0), [NORMAL] * 10, stats.chi2(10).sf(50)),
    "the worst of 30": Case(lambda x: 5 - x.max(0), [NORMAL] * 30, 30 * NORMAL.sf(5)),
    "a sum of 100": Case(lambda x: 45 - x.sum(0), [NORMAL] * 100, NORMAL.sf(4.5)),
    "nearly all fail": Case(lambda x: -4 * 2**0.5 - x.sum(0), [NORMAL] * 2, NORMAL.cdf(4)),
}
