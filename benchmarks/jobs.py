"""The jobs that `release` times. They use only names that the last release has."""

import math

import numpy as np

import dcto_torch as dt
from benchmarks import lynx, problems, size_cases, specimen_cases
from benchmarks.data import DATA
from benchmarks.size_cases import Job


class Lynxes:
    """A plain curve that counts its solves. Its Runge-Kutta steps are far quicker than `solve_ivp`."""

    solves = 0

    def __call__(self, year, alpha, beta, gamma, delta, hare0, lynx0):
        def rates(z):
            return complex(alpha - beta * math.exp(z.imag), delta * math.exp(z.real) - gamma)

        Lynxes.solves += 1
        path = [z := complex(math.log(hare0), math.log(lynx0))]
        for gap in np.diff(year).tolist():
            step = gap / (count := math.ceil(gap / 0.25))
            for _ in range(count):
                c = rates(z + step / 2 * (b := rates(z + step / 2 * (a := rates(z)))))
                z += step / 6 * (a + 2 * (b + c) + rates(z + step * c))
            path.append(z)
        return {"hare": np.exp(np.real(path)), "lynx": np.exp(np.imag(path))}


def lynxes(bias):
    return Job(lynx.problem(dt.Curve(Lynxes())).replace(discrepancy=bias), {})


JOBS = {
    "vibration": lambda seed: Job(problems.vibration(DATA), {}),
    "four": lambda seed: Job(problems.four(DATA), {}),
    "lynx": lambda seed: lynxes(False),
    "lynx-bias": lambda seed: lynxes(True),
    **size_cases.CASES,
    "theophylline": lambda seed: Job(specimen_cases.theophylline(), {}),
    "subjects": lambda seed: Job(specimen_cases.double_exponential(seed), {}),
    "titanium": lambda seed: Job(specimen_cases.titanium(group="specimen"), {}),
    "aluminium": lambda seed: Job(problems.aluminium(DATA), {}),
    "unbiased": lambda seed: Job(problems.aluminium(DATA).replace(discrepancy=False), {}),
}
