"""Made-up problems for choosing what to measure or run. The output is y."""

import numpy as np

from benchmarks.campaign_cases import reactor
from benchmarks.physics import Case


def exact(simulator, sites, constants, noise):
    return Case(simulator, simulator, sites, constants, noise)


CHOSEN = {
    "decay rates": exact(
        lambda t, fast, slow: np.e ** (-fast * t) + np.e ** (-slow * t),
        {"t": (0, 50)},
        {"fast": (1, 3), "slow": (0.1, 0.4)},
        0.01,
    ),
    "saturation": exact(
        lambda s, most, half: most * s / (half + s), {"s": (0, 20)}, {"most": (1, 3), "half": (0.2, 1)}, 0.02
    ),
    "reactor": exact(
        lambda heat, time, a, b: reactor((heat, time), a, b),
        {"heat": (0, 1), "time": (0, 1)},
        {"a": (0, 1), "b": (0, 1)},
        0.01,
    ),
}

EMULATED = {
    "reactor": CHOSEN["reactor"],
    "a ringing spring": exact(
        lambda t, pitch, loss: np.e ** (-loss * t) * np.cos(pitch * t),
        {"t": (0, 3)},
        {"pitch": (1.5, 3), "loss": (0.1, 0.8)},
        0.03,
    ),
    "a beam": exact(
        lambda load, depth, soft, shear: soft * load / depth**3 + shear * load / depth,
        {"load": (0.5, 1), "depth": (1, 2.5)},
        {"soft": (0.5, 2), "shear": (0.1, 0.6)},
        0.01,
    ),
    "a dose": exact(
        lambda t, taken, cleared: taken / (taken - cleared) * (np.e ** (-cleared * t) - np.e ** (-taken * t)),
        {"t": (0.1, 10)},
        {"taken": (1, 3), "cleared": (0.1, 0.5)},
        0.02,
    ),
    "a plume": exact(
        lambda x, y0, source, width: source / width * np.e ** (-((y0 / width) ** 2) / x) / x**0.5,
        {"x": (1, 4), "y0": (0, 2)},
        {"source": (1, 2), "width": (0.6, 1.4)},
        0.03,
    ),
    "a switch": exact(
        lambda dose, middle, steep: 1 / (1 + np.e ** (-steep * (dose - middle))),
        {"dose": (0, 4)},
        {"middle": (1.2, 2.8), "steep": (1.5, 4)},
        0.02,
    ),
}
