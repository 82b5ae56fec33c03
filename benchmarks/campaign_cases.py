"""Problems of several design variables for a campaign, each with simulators from good to useless."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from inspect import Parameter, Signature

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution
from scipy.stats import qmc

import dcto_torch as dt

KINDS = ("smooth", "scaled", "unrelated", "mirrored")
_WIDTHS = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
_WELLS = np.array(
    [[0.3689, 0.117, 0.2673], [0.4699, 0.4387, 0.747], [0.1091, 0.8732, 0.5547], [0.0381, 0.5743, 0.8828]]
)


def reactor(u, a, b):
    """Minus the yield of B in A → B → C, by temperature and time."""
    kelvin, minutes = 320 + 60 * u[0], 1 + 24 * u[1]
    first = (0.05 + 0.25 * a) * np.exp(9 * (1 - 350 / kelvin))
    second = (0.01 + 0.05 * b) * np.exp(20 * (1 - 350 / kelvin)) + 1e-7
    return 0.008 * minutes - first / (first - second) * (np.exp(-second * minutes) - np.exp(-first * minutes))


def hartmann(u, a, b):
    """The constants move its wells."""
    moved = [u[0], u[1] + 0.4 * (a - 0.5), u[2] + 0.3 * (b - 0.3)]
    return -sum(
        depth * np.exp(-sum(w * (x - c) ** 2 for w, x, c in zip(widths, moved, well, strict=True)))
        for depth, widths, well in zip((1, 1.2, 3, 3.2), _WIDTHS, _WELLS, strict=True)
    )


def posynomial(u, a, b):
    p, q, r, s = (0.5 + 2.5 * x for x in u)
    return (1 + 4 * a) / (p * q) + 0.6 * p * r + (1 + 3 * b) / (r * s**0.5) + 0.5 * q * s + 1 / s


def sag(u, a, b):
    """The logarithm of a beam's, by its width and depth."""
    width, depth = 1 + 2 * u[0], 1 + 2 * u[1]
    return np.log((10 + 20 * a) / (width * depth**3) + (0.3 + b) * depth / width**2)


def section(u):
    return (1 + 2 * u[0]) * (1 + 2 * u[1])


def effort(u):
    return u[0] + 2 * (u[1] - 0.2) ** 2 + u[2]


@dataclass(frozen=True)
class Case:
    """Designs lie in the unit cube. With a `cost`, that is to be least while `y` stays below the `limit`."""

    model: Callable
    size: int
    budget: int
    kind: str
    seed: int
    cost: Callable | None = None
    limit: float = 0.0

    @property
    def names(self):
        return [f"u{j}" for j in range(self.size)]

    @cached_property
    def drawn(self):
        """The true constants, and two waves' frequencies and phases. Each seed has its own."""
        random = np.random.default_rng([self.seed, 1])
        return random.uniform(0.15, 0.85, 2), random.normal(0, 1, (2, self.size)), random.uniform(0, 7, 2)

    @cached_property
    def typical(self):
        values = self.model(qmc.Sobol(self.size, rng=0).random(512).T, 0.5, 0.5)
        return values.mean(), values.std()

    def wave(self, which, u, pace):
        return np.sin(
            pace * sum(w * x for w, x in zip(self.drawn[1][which], u, strict=True)) + self.drawn[2][which]
        )

    def reality(self, u):
        y, (mean, sd) = self.model(u, *self.drawn[0]), self.typical
        return (
            mean + 1.4 * (y - mean) + 0.5 * sd
            if self.kind == "scaled"
            else y + 0.3 * sd * self.wave(0, u, 1.5)
        )

    def simulator(self, a, b, **design):
        u, (mean, sd) = [design[name] for name in self.names], self.typical
        if self.kind == "unrelated":
            return mean + sd * (1.2 * self.wave(1, u, 2 + 2 * a) + 2 * (b - 0.5) * (2 * u[0] - 1))
        return 2 * mean - self.model(u, a, b) if self.kind == "mirrored" else self.model(u, a, b)

    @property
    def noise_sd(self):
        return 0.05 * self.typical[1]

    def rig(self):
        noise = np.random.default_rng([self.seed, 2])
        return lambda u: self.reality(u) + noise.normal(0, self.noise_sd)

    def problem(self):
        """The noise is left to be learned, as the rivals learn theirs."""
        return dt.Problem(
            design=dict.fromkeys(self.names, (0, 1)),
            calibration={"a": (0, 1), "b": (0, 1)},
            outputs="y",
            simulator=with_keywords(self.simulator, ["a", "b", *self.names]),
            noise=dt.Noise(gauge=True),
            derived=self.cost
            and {"cost": with_keywords(lambda **u: self.cost([u[n] for n in self.names]), self.names)},
        )

    def goals(self):
        return (
            {"y": dt.Minimize()} if self.cost is None else {"cost": dt.Minimize(), "y": dt.Below(self.limit)}
        )

    def regret(self, u):
        """A design that breaks the limit is charged for what it saves by that."""
        aim = self.cost or self.reality
        kept = [NonlinearConstraint(self.reality, -np.inf, self.limit)] if self.cost else []
        best = differential_evolution(
            aim, [(0, 1)] * self.size, rng=0, tol=1e-5, constraints=kept, polish=not kept
        )
        return float(abs(aim(u) - best.fun))


def with_keywords(function, names):
    def named(**inputs):
        return function(**inputs)

    named.__signature__ = Signature([Parameter(name, Parameter.KEYWORD_ONLY) for name in names])
    return named


FREE = {"reactor": (reactor, 2, 20), "Hartmann": (hartmann, 3, 25), "posynomial": (posynomial, 4, 30)}
LIMITED = {"beam": (sag, 2, 20, section, 0.3), "well": (hartmann, 3, 25, effort, -2.0)}


def case(name, kind, seed):
    model, size, budget, *limited = (FREE | LIMITED)[name]
    return Case(model, size, budget, kind, seed, *limited)
