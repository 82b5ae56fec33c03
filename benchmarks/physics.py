"""Simulators that leave out real physics, each with the reality that it misses. All are made up.

They use only names that every release has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.stats import qmc

import dcto_torch as dt


@dataclass(frozen=True)
class Case:
    """`reality` takes the same arguments as `simulator`. The output is y."""

    simulator: Callable
    reality: Callable
    sites: dict
    constants: dict
    noise: float

    def truth(self, random, margin=0.2):
        """From each range, less a `margin` at both ends."""
        return {
            name: low + (high - low) * random.uniform(margin, 1 - margin)
            for name, (low, high) in self.constants.items()
        }

    def at_strength(self, strength):
        """With that share of the missing physics."""

        def reality(**inputs):
            return (1 - strength) * self.simulator(**inputs) + strength * self.reality(**inputs)

        return replace(self, reality=reality)

    def problem(self, truth, random, from_runs=False, design=(), count=15, **options):
        """With `count` measurements, and perhaps 15 runs for each input in place of the function."""
        sites = latin_hypercube(self.sites, count, random)
        measured = sites.assign(y=random.normal(self.reality(**sites, **truth), self.noise))
        inputs = self.sites | self.constants
        runs = latin_hypercube(inputs, 15 * len(inputs), random)
        source = (
            {"runs": runs.assign(y=self.simulator(**runs))} if from_runs else {"simulator": self.simulator}
        )
        return dt.Problem(
            controls={name: span for name, span in self.sites.items() if name not in design},
            design={name: self.sites[name] for name in design},
            outputs="y",
            measurements=measured,
            **{"calibration": self.constants} | source | options,
        )


def latin_hypercube(ranges, count, random):
    points = qmc.LatinHypercube(len(ranges), rng=random).random(count)
    return pd.DataFrame(qmc.scale(points, *np.transpose(list(ranges.values()))), columns=list(ranges))


def _uptake(d, t, most, rate):
    return most * d / (d + 0.3) * (1 - np.e ** (-rate * t))


CASES = {
    # Brynjarsdóttir and O'Hagan 2014.
    "friction": Case(
        lambda x, gain: gain * x,
        lambda x, gain: gain * x / (1 + x / 20),
        {"x": (0.2, 4)},
        {"gain": (0.2, 1.2)},
        0.01,
    ),
    "shear in a beam": Case(
        lambda load, depth, width, softness: softness * load / (width * depth**2),
        lambda load, depth, width, softness: (
            softness * load / (width * depth**2) + 0.1 * load / (width * depth)
        ),
        {"load": (0.5, 1), "depth": (1, 2), "width": (1, 2)},
        {"softness": (0.5, 2)},
        0.02,
    ),
    "a stronger damper": Case(
        lambda mass, gain, k: (16 + gain) / (2 * (k * mass) ** 0.5),
        lambda mass, gain, k: (16 + 1.6 * gain) / (2 * (k * mass) ** 0.5),
        {"mass": (0.7, 1.2), "gain": (0, 100)},
        {"k": (18_000, 31_000)},
        0.015,
    ),
    "stall": Case(
        lambda angle, speed, slope: slope * angle * speed**2,
        lambda angle, speed, slope: (
            slope * speed**2 * (angle - 0.054 * np.logaddexp(0, (angle - 0.72) / 0.06))
        ),
        {"angle": (0, 1), "speed": (0.5, 1)},
        {"slope": (3, 8)},
        0.03,
    ),
    "uptake, exact": Case(
        _uptake, _uptake, {"d": (0.05, 1), "t": (0.2, 3)}, {"most": (1, 3), "rate": (0.5, 2.5)}, 0.03
    ),
    "radiation, in kelvins": Case(
        lambda power, resistance: 293 + resistance * power,
        lambda power, resistance: 293 + resistance * power / (1 + 0.001 * resistance * power + 0.04),
        {"power": (5, 60)},
        {"resistance": (1, 3)},
        0.5,
    ),
    "a pendulum's wide swing": Case(
        lambda length, swing, g: 2 * np.pi * (length / g) ** 0.5,
        lambda length, swing, g: 2 * np.pi * (length / g) ** 0.5 * (1 + swing**2 / 16 + 11 * swing**4 / 3072),
        {"length": (0.3, 2), "swing": (0.2, 1.2)},
        {"g": (7, 13)},
        0.01,
    ),
    "drag on a falling ball": Case(
        lambda height, g: (2 * height / g) ** 0.5,
        lambda height, g: np.arccosh(np.exp(0.08 * height)) / (0.08 * g) ** 0.5,
        {"height": (0.3, 5)},
        {"g": (6, 14)},
        0.01,
    ),
    "an inhibited enzyme": Case(
        lambda s, most, half: most * s / (half + s),
        lambda s, most, half: most * s / (half + s + s**2 / 40),
        {"s": (0.2, 10)},
        {"most": (1, 3), "half": (0.5, 3)},
        0.02,
    ),
    "a second, slow decay": Case(
        lambda t, start, rate: start * np.e ** (-rate * t),
        lambda t, start, rate: start * (0.85 * np.exp(-rate * t) + 0.15 * np.exp(-0.15 * rate * t)),
        {"t": (0, 5)},
        {"start": (5, 15), "rate": (0.3, 1.5)},
        0.08,
    ),
    "a stiffening spring": Case(
        lambda stretch, stiffness: stiffness * stretch,
        lambda stretch, stiffness: stiffness * stretch * (1 + 0.25 * stretch**2) + 0.6,
        {"stretch": (0.1, 1)},
        {"stiffness": (10, 30)},
        0.15,
    ),
}

# No prior was set on these.
UNTUNED = {
    "a wire that warms": Case(
        lambda current, ohms: ohms * current,
        lambda current, ohms: ohms * current * (1 + 0.004 * ohms * current**2),
        {"current": (0.2, 2)},
        {"ohms": (2, 12)},
        0.08,
    ),
    "a real gas": Case(
        lambda volume, kelvin, moles: moles * 0.0831 * kelvin / volume,
        lambda volume, kelvin, moles: (
            moles * 0.0831 * kelvin / (volume - 0.043 * moles) - 3.6 * (moles / volume) ** 2
        ),
        {"volume": (1, 4), "kelvin": (300, 450)},
        {"moles": (0.5, 2.5)},
        0.15,
    ),
    "a weir's approach flow": Case(
        lambda head, weir, power: weir * head**power,
        lambda head, weir, power: weir * head**power * (1 + 0.12 * head),
        {"head": (0.1, 1.5)},
        {"weir": (1, 3), "power": (1.2, 1.8)},
        0.02,
    ),
    "stray light": Case(
        lambda strength, absorbs: absorbs * strength,
        lambda strength, absorbs: -np.log10((10 ** (-absorbs * strength) + 0.015) / 1.015),
        {"strength": (0.05, 1)},
        {"absorbs": (0.8, 2)},
        0.005,
    ),
    "a cup that also evaporates": Case(
        lambda t, rate: 20 + 65 * np.e ** (-rate * t),
        lambda t, rate: 20 + 65 / (1.3 * np.exp(rate * t) - 0.3),
        {"t": (0, 40)},
        {"rate": (0.02, 0.1)},
        0.3,
    ),
    "a rope's own weight": Case(
        lambda load, length, give: give * load * length,
        lambda load, length, give: give * (load + 0.04 * length) * length,
        {"load": (1, 5), "length": (2, 10)},
        {"give": (0.1, 0.4)},
        0.05,
    ),
    "a thermocouple that bends": Case(
        lambda degrees, offset, gain: offset + gain * degrees,
        lambda degrees, offset, gain: offset + gain * degrees * (1 + 4e-4 * degrees),
        {"degrees": (0, 200)},
        {"offset": (-1, 1), "gain": (0.02, 0.06)},
        0.03,
    ),
}
