"""Cases for an expensive simulator: the problem with a cheap one, and one run's function."""

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks import lynx

YEARS, HOURS = np.arange(21.0), np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])


def pelts(**constants):
    with np.errstate(all="ignore"):
        return pd.DataFrame(lynx.one_at_a_time(YEARS, **constants), pd.Index(YEARS, name="year"))


def hares_and_lynxes():
    return lynx.problem(lynx.SOLVERS["vectorised"]), pelts


def absorbed(time, ka, ke, volume):
    return 100 * ka / (volume * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))


def blood(**constants):
    return pd.Series(absorbed(HOURS, **constants), pd.Index(HOURS, name="time"), name="concentration")


def two_modes():
    """Flip-flop kinetics: the two rates can change places, if the volume changes with them."""
    measured = absorbed(HOURS, 1.1, 0.17, 20) + np.random.default_rng(0).normal(0, 0.08, len(HOURS))
    problem = dt.Problem(
        series="time",
        calibration={"ka": dt.Log(0.02, 10), "ke": dt.Log(0.021, 5), "volume": dt.Log(0.5, 100)},
        outputs="concentration",
        simulator=absorbed,
        measurements={"time": HOURS, "concentration": measured},
        noise=dt.Noise(sd=0.08),
        discrepancy=False,
    )
    return problem, blood


def intermediate(kelvin, minutes, k1, k2, heat1, heat2):
    """Of A → B → C, the share that is B. The rates are at 350 K, and the heats in units of 350 R."""
    first, second = (k * np.exp(heat * (1 - 350 / kelvin)) for k, heat in ((k1, heat1), (k2, heat2)))
    return first / (first - second) * (np.exp(-second * minutes) - np.exp(-first * minutes))


def controls_and_bias():
    """A batch reactor, from which a little of B evaporates. The simulator does not know that."""
    kelvin, minutes = (each.ravel() for each in np.meshgrid([325, 340, 360, 375], [2, 5, 10, 20, 30]))
    real = intermediate(kelvin, minutes, 0.2, 0.04, 12, 18) * (1 - 0.04 * minutes / 30 * (kelvin - 320) / 60)
    measured = real + np.random.default_rng(0).normal(0, 0.005, len(real))
    problem = dt.Problem(
        controls={"kelvin": (325, 375), "minutes": dt.Log(2, 30)},
        calibration={"k1": dt.Log(0.01, 3), "k2": dt.Log(0.002, 1), "heat1": (2, 30), "heat2": (2, 30)},
        outputs="share",
        simulator=intermediate,
        measurements={"kelvin": kelvin, "minutes": minutes, "share": measured},
        noise_sd=0.005,
        discrepancy=dt.Discrepancy(sd=0.01),
    )
    return problem, intermediate


CASES = {"lynx": hares_and_lynxes, "two-modes": two_modes, "bias": controls_and_bias}
