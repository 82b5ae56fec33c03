"""Problems whose measurements are counts, follow logged signals, or come of a random process."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import expon, truncnorm

import dcto_torch as dt

BOYS = 763
DAYS = np.arange(1.0, 15.0)
RANGES = {"beta": (0.8, 2.5), "gamma": (0.2, 0.8)}
CELL = {"r0": 0.03, "r1": 0.02, "tau": 40.0}


def in_bed(day, beta, gamma):
    """The infected of a SIR epidemic that starts at day 0, by vectorised Runge–Kutta."""

    def slope(state):
        infections = beta * state[0] * state[1] / BOYS
        return np.stack([-infections, infections - gamma * state[1]])

    state, found = np.outer([BOYS - 1, 1], np.ones_like(beta)), []
    for gap in np.diff(day, prepend=0):
        count = int(np.ceil(gap / 0.34))
        for step in [gap / max(count, 1)] * count:
            k1 = slope(state)
            k2 = slope(state + step / 2 * k1)
            k3 = slope(state + step / 2 * k2)
            state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + step * k3))
        found.append(state[1])
    return np.stack(found, -1)


def influenza(measurements, **changes):
    priors = {"beta": truncnorm(-2, np.inf, 2, 1), "gamma": truncnorm(-0.8, np.inf, 0.4, 0.5)}
    stated = {
        "series": "day",
        "calibration": priors,
        "outputs": "in_bed",
        "simulator": dt.Curve(in_bed, vectorized=True),
        "measurements": measurements,
        "noise": dt.Counts(dispersion=expon(scale=0.2)),
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes)


def gillespie(beta, gamma, random, people=300, first=5):
    """The infected on each of `DAYS`, `epidemics x days`, by the exact algorithm."""
    beta, gamma = np.broadcast_arrays(np.atleast_1d(beta), gamma)
    well, ill = np.full(len(beta), people - first), np.full(len(beta), first)
    time, seen = np.zeros(len(beta)), np.zeros((len(beta), len(DAYS)))
    while (going := (ill > 0) & (time < DAYS[-1])).any():
        up = beta * well * ill / people
        rate = np.where(going, up + gamma * ill, 1.0)
        later = time + random.exponential(size=len(beta)) / rate
        passed = going[:, None] & (time[:, None] <= DAYS) & (later[:, None] > DAYS)
        seen += passed * ill[:, None]
        infects = random.uniform(size=len(beta)) * rate < up
        well, ill, time = well - going * infects, ill + going * (2 * infects - 1), later
    return seen


def epidemic_runs(settings, replicates, random):
    rates = dt.simulate(lambda beta, gamma: 0, RANGES, settings, seed=int(random.integers(2**31)))[
        list(RANGES)
    ]
    rates = rates.loc[rates.index.repeat(replicates)]
    curves = gillespie(rates["beta"].to_numpy(), rates["gamma"].to_numpy(), random)
    rows = rates.iloc[np.repeat(range(len(rates)), len(DAYS))].reset_index(drop=True)
    return rows.assign(day=np.tile(DAYS, len(rates)), ill=curves.ravel())


def voltage(time, current, r0, r1, tau):
    """A cell with one resistor and capacitor, logged at even times."""
    kept = np.exp(-(time[1] - time[0]) / tau)
    return 3.7 - r0 * current - lfilter([0, r1 * (1 - kept)], [1, -kept], current)


def pulses(rows, random):
    """A logged test of that cell, with a noise of 1 mV."""
    time, current = (
        np.arange(float(rows)),
        np.repeat(random.choice([0, 0, 1, 2, -1], rows // 50), 50).astype(float),
    )
    return pd.DataFrame(
        {"time": time, "current": current, "volts": random.normal(voltage(time, current, **CELL), 0.001)}
    )


def cell(measurements, **changes):
    stated = {
        "series": "time",
        "signals": ["current"],
        "calibration": {"r0": (0.005, 0.1), "r1": (0.005, 0.1), "tau": dt.Log(5, 300)},
        "outputs": "volts",
        "simulator": dt.Curve(voltage),
        "measurements": measurements,
    }
    return dt.Problem(**stated | changes)


def discharge(date, rainfall, evaporation, cmax, bexp, alpha, Ks, Kq):
    """The `hymod` of our examples, for arrays of constants."""
    power, storage, runoff = bexp + 1, np.zeros_like(cmax), np.zeros((len(date), len(cmax)))
    capacity = cmax / power
    for day, (rain, demand) in enumerate(zip(rainfall.tolist(), evaporation.tolist(), strict=True)):
        if rain:
            room = np.maximum(1 - storage / capacity, 0) ** (1 / power) - rain / cmax
            wetter = capacity * (1 - np.maximum(room, 0) ** power)
            runoff[day], storage = rain - wetter + storage, wetter
        storage = storage * np.maximum(1 - demand / capacity, 0)
    flows = []
    for inflow, share, slow, quick in zip(runoff.clip(0).T, alpha, Ks, Kq, strict=True):
        three_tanks = np.poly([1 - quick] * 3)
        flows.append(
            lfilter([(1 - share) * slow], [1, slow - 1], inflow)
            + lfilter([share * quick**3], three_tanks, inflow)
        )
    return np.array(flows) * 1.783e6 / 86400


def logistic(x, middle, height):
    return height / (1 + np.exp(-(x - middle) / 0.04))


def steep(random, count=40, sd=0.05):
    """A curve that rises within about three sds of its recorded control. Returns it with its constants."""
    truth, x = (
        {"middle": random.uniform(0.35, 0.65), "height": random.uniform(1, 2)},
        random.uniform(size=count),
    )
    problem = dt.Problem(
        controls=["x"],
        calibration={"middle": (0.2, 0.8), "height": (0.5, 2.5)},
        outputs="y",
        simulator=logistic,
        measurements={"x": random.normal(x, sd), "y": random.normal(logistic(x, **truth), 0.03)},
        noise_sd={"x": sd, "y": 0.03},
        discrepancy=False,
    )
    return problem, truth
