"""Problems that share their constants: carotene's six experiments, and aluminium's curves and impacts."""

import numpy as np
import pandas as pd
from scipy.special import exprel

import dcto_torch as dt
from benchmarks import problems

# For each experiment: the species that it starts with, and what that turns into at which rates. Each product
# then decays at its own rate.
REACTIONS = {
    1: ("b10", {None: "kb2"}),
    2: ("bcar", {"b10": "kb1"}),
    3: ("bcar", {"b10": "kb1"}),
    4: ("bcry", {"b10": "kc1", "ohb10": "kc2"}),
    5: ("ohb10", {None: "kc4"}),
    6: ("zea", {"ohb10": "k5"}),
}
DECAYS, SLOWED = {"b10": "kb2", "ohb10": "kc4"}, (3, 6)
MELTING, COLDEST, MPA_IN_A_MBAR = 893.0, 77.0, 1e5


def kinetics(number):
    first, products = REACTIONS[number]

    def amounts(time, slowing=1.0, **constants):
        start, time = constants[f"start{number}"], slowing * time
        loss = sum(constants[rate] for rate in products.values())
        made = {first: start * np.exp(-loss * time)}
        for product in filter(None, products):
            decay = constants[DECAYS[product]]
            # Bateman's solution, in a form that holds when the two rates are equal.
            shape = np.exp(-np.minimum(loss, decay) * time) * exprel(-abs(loss - decay) * time)
            made[product] = start * constants[products[product]] * time * shape
        return made

    return amounts


def carotene(folder):
    """Bruno and co-authors 2016. Each row has its own sd, and there is no bias."""
    stated = {}
    for number, rows in pd.read_csv(folder / "carotene_measurements.csv").groupby("experiment"):
        table = rows.pivot(index="time", columns="species", values="amount")
        sds = rows.pivot(index="time", columns="species", values="sd").add_suffix("_sd")
        products = REACTIONS[number][1]
        rates = [*products.values(), *(DECAYS[each] for each in products if each)]
        stated[f"experiment {number}"] = dt.Problem(
            controls=["time"],
            calibration=dict.fromkeys(
                [f"start{number}", *rates, *["slowing"] * (number in SLOWED)], dt.Log(1e-5, 1e3)
            ),
            outputs=list(table),
            simulator=kinetics(number),
            measurements=table.join(sds).reset_index(),
            noise_sd={name: f"{name}_sd" for name in table},
            discrepancy=False,
        )
    return stated


def johnson_cook(strain, log_rate, temperature, a, b, c, x_n, x_m):
    softening = 1 - ((temperature - COLDEST).clip(min=0) / (MELTING - COLDEST)) ** x_m
    return MPA_IN_A_MBAR * (a + b * strain**x_n) * (1 + c * log_rate) * softening


def aluminium(folder):
    """The curves, without their elastic start, state the ranges. The impacts only list the names."""
    curves = pd.read_csv(folder / "aluminium_curves.csv").query("strain >= 0.02")
    ranges = {"a": (5e-4, 0.01), "b": (5e-4, 0.01), "c": (0, 0.03), "x_n": (0, 1.5), "x_m": (0, 3)}
    return {
        "curves": dt.Problem(
            controls=["log_rate", "temperature"],
            series="strain",
            calibration=ranges,
            outputs="stress",
            simulator=johnson_cook,
            measurements=curves.assign(log_rate=np.log(curves["rate"])),
        ),
        "impact": problems.aluminium(folder),
    }
