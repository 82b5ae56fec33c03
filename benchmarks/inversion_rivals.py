"""Other libraries on the inversion problems. Each returns the RMSE of every run that it made."""

import io
import math
from contextlib import redirect_stdout, suppress

import numpy as np
from scipy.optimize import least_squares

LONGEST = 4000


class Stop(Exception):
    pass


class Counted:
    """The residuals of a case, which stop the search at `budget`, or at the goal once past the case's own."""

    def __init__(self, case, budget):
        self.case, self.budget, self.errors = case, budget, []
        self.observed = case.target.notna().to_numpy()
        self.target = case.target.to_numpy()[self.observed]

    def __call__(self, values):
        made = len(self.errors)
        if made >= self.budget or (made >= self.case.budget and min(self.errors) <= self.case.goal):
            raise Stop
        series = self.case.function(**dict(zip(self.case.variables, values, strict=True)))
        residuals = series.to_numpy()[self.observed] - self.target
        self.errors.append(float(np.sqrt(np.mean(residuals**2))))
        return residuals


def first_to_reach(goal, errors):
    return next((run for run, error in enumerate(errors, 1) if error <= goal), math.inf)


def least_squares_with_restarts(case, seed):
    residuals, generator = Counted(case, case.budget), np.random.default_rng(seed)
    low, high = np.array(list(case.variables.values())).T
    # In raw units, Easom's tiny residuals would pass the solver's tolerances at once.
    scale = case.target.std()
    with suppress(Stop):
        while True:
            start = generator.random(len(low))
            least_squares(lambda x: residuals(low + x * (high - low)) / scale, start, bounds=(0, 1))
    return {"errors": residuals.errors}


def shuffled_complex_evolution(case, seed):
    # As many complexes as inputs. Its own stopping rules are off, so that it goes on to the goal.
    errors = _spotpy(case, seed, "sceua", LONGEST, ngs=len(case.variables), kstop=1000, peps=0, pcento=0)
    return {"errors": errors[: case.budget], "needed": first_to_reach(case.goal, errors)}


def dynamically_dimensioned_search(case, seed):
    """Its schedule depends on its budget, so that is doubled until an attempt reaches the goal."""
    budget = case.budget
    first = errors = _spotpy(case, seed, "dds", budget)
    while min(errors) > case.goal and (budget := 2 * budget) <= LONGEST:
        errors = _spotpy(case, seed, "dds", budget)
    return {"errors": first, "needed": first_to_reach(case.goal, errors)}


def _spotpy(case, seed, algorithm, budget, **options):
    import spotpy

    residuals = Counted(case, budget)
    sign = -1 if algorithm == "dds" else 1  # DDS maximises, and SCE-UA minimises.

    class Setup:
        def __init__(self):
            self.ranges = [
                spotpy.parameter.Uniform(name, low, high, minbound=low, maxbound=high)
                for name, (low, high) in case.variables.items()
            ]

        def parameters(self):
            return spotpy.parameter.generate(self.ranges)

        def simulation(self, values):
            residuals(list(values))
            return residuals.errors[-1:]

        def evaluation(self):
            return [0.0]

        def objectivefunction(self, simulation, evaluation):
            return sign * simulation[0]

    np.random.seed(seed)
    with suppress(Stop), redirect_stdout(io.StringIO()):
        sampler = getattr(spotpy.algorithms, algorithm)(
            Setup(), dbformat="ram", save_sim=False, random_state=seed
        )
        if algorithm == "dds":
            sampler._set_np_random(np.random.RandomState(seed))
        # SCE-UA counts some runs twice towards its own limit, so ours is the one that stops it.
        sampler.sample(budget if algorithm == "dds" else 10 * budget, **options)
    return residuals.errors
