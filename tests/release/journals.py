"""The calls that wrote the saved journals. Each takes the function to run and the journal's path."""

import scipy.stats
from torch.distributions import LogNormal

import dcto_torch as dt
from tests.release import cases

_MIXED = {
    "load": scipy.stats.norm(0.75, 0.05),
    "depth": dt.Choice([1.0, 1.5, 2.0]),
    "softness": LogNormal(0.0, 0.3),
}
_WHOLE = cases.TANK | {"start": dt.Integer(1, 10)}
TARGET = cases.tank(**cases.TANK_TRUTH)


def _simulating(variables, **options):
    return lambda function, journal: dt.simulate(function, variables, 8, journal=journal, **options)


def _inverting(method):
    return lambda function, journal: (
        dt.invert(function, cases.TANK, TARGET, 12, 6, method, journal=journal).runs
    )


# Each was interrupted after FINISHED runs.
FINISHED = 7
JOURNALS = {
    "simulate": (cases.fragile_beam, _simulating(cases.RANGES)),
    "simulate_priors": (cases.sag, _simulating(_MIXED, design="maximin", seed=None, output="sag")),
    "simulate_series": (cases.tank, _simulating(_WHOLE, design="sobol", seed=4)),
    "invert": (cases.leaky_tank, _inverting("auto")),
    "invert_by_msce": (cases.tank, _inverting("msce")),
    "invert_by_history_matching": (cases.tank, _inverting("history-matching")),
}


def expensive(function, journal):
    """Release 0.2.0 was interrupted in this call, after `FINISHED` runs."""
    problem = cases.direct(
        simulator=dt.Expensive(function, 30, journal=journal), discrepancy=False, noise_sd=0.01
    )
    return dt.calibrate(problem, ess=10, seed=0)


def campaign(journal):
    """With release 0.2.0 it asked for four experiments, of which two gave results and one failed."""
    problem = cases.direct(measurements=None, discrepancy=False, noise_sd=0.01)
    return dt.Campaign(problem, {"sag": dt.Target(0.4)}, journal=journal, ess=10, seed=3)
