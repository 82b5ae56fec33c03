"""Pairs of a rough simulator and a better one, in the unit cube. Each is the usual one of its name."""

import numpy as np


def forrester(x):
    best = (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)
    return 0.5 * best + 10 * (x[:, 0] - 0.5) - 5, best


def currin(x):
    def at(a, b):
        ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
        return (1 - np.exp(-1 / (2 * np.maximum(b, 1e-9)))) * ratio

    a, b = x.T
    return sum(at(a + da, b + db) for da in (-0.05, 0.05) for db in (-0.05, 0.05)) / 4, at(a, b)


def park(x):
    a, b, c, d = x.T
    a = np.maximum(a, 1e-6)
    best = a / 2 * (np.sqrt(1 + (b + c**2) * d / a**2) - 1) + (a + 3 * d) * np.exp(1 + np.sin(c))
    return (1 + np.sin(a) / 10) * best - 2 * a + b**2 + c**2 + 0.5, best


def borehole(x):
    low, high = np.array(
        [[0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045]]
    )
    rw, r, tu, hu, tl, hl, length, kw = (low + x * (high - low)).T
    rest = 2 * length * tu / (np.log(r / rw) * rw**2 * kw) + tu / tl
    drive = tu * (hu - hl) / np.log(r / rw)
    return 5 * drive / (1.5 + rest), 2 * np.pi * drive / (1 + rest)


def cooling(x):
    """Series: a body that radiates, by 12 and by 480 of Euler's steps."""

    def by(steps):
        values = [2 + x[:, 0]]
        for _ in range(steps):
            now = values[-1]
            values.append(now - (0.3 + x[:, 1]) * (now - x[:, 2] + 0.03 * now**4) * 2 / steps)
        return np.stack(values[:: steps // 12], -1)

    return by(12), by(480)


def ringing(x):
    """Series: an oscillator whose rough model is too stiff and too damped."""
    time = np.linspace(0, 4, 40)

    def by(error):
        pitch, damping = (2 + x[:, :1]) * (1 + error * x[:, 2:3]), 0.2 + 0.5 * x[:, 1:2] + error
        return (1 + x[:, 2:3]) * np.exp(-damping * time) * np.cos(pitch * time)

    return by(0.08), by(0.0)


def unrelated(x):
    return 5 * np.sin(9 * x[:, 1] + 1) * np.cos(7 * x[:, 0]), np.exp(x[:, 0]) * np.sin(3 * x[:, 1]) + x[:, 0]


def noise(x):
    """The rough level is a random number."""
    return np.sin(1e6 * x.sum(1)), np.exp(x[:, 0]) * np.sin(3 * x[:, 1]) + x[:, 0]


def unrelated_series(x):
    time = np.linspace(0, 4, 40)
    return np.sin(9 * x[:, 1:2] + time) * np.cos(7 * x[:, :1]), ringing(x)[1]


# Each with its inputs, its rough runs and its best ones.
PAIRS = {
    forrester: (1, 14, 5),
    currin: (2, 30, 5),
    park: (4, 40, 6),
    borehole: (8, 80, 5),
    cooling: (3, 30, 4),
    ringing: (3, 40, 5),
    unrelated: (2, 40, 10),
    noise: (2, 40, 8),
    unrelated_series: (3, 40, 12),
}
