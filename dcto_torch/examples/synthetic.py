"""The synthetic study of the DCTO papers: one simulator, and seven realities that differ from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import qmc

from dcto_torch.errors import require_choice
from dcto_torch.problem.problem import Problem

# The ranges of the control, the unknown constant and the design variable in the papers' study.
_X, _T_C, _T_D = (0.5, 1.0), (1.5, 4.5), (0.0, 5.0)

# Each bias is a function of the simulator's output, the control and the design.
_BIASES: dict[str, Callable[..., Any]] = {
    "f0": lambda y, x, t_d: 0 * y,
    "f1 1.5": lambda y, x, t_d: -1.5 * y * (x - 0.5) * (x - 1) / x,
    "f1 3.5": lambda y, x, t_d: -3.5 * y * (x - 0.5) * (x - 1) / x,
    "f2 0.15": lambda y, x, t_d: -0.15 * (x - 0.5) * (x - 1) * (t_d - 4 / 3) ** 2 + 0.075,
    "f2 0.65": lambda y, x, t_d: -0.65 * (x - 0.5) * (x - 1) * (t_d - 4 / 3) ** 2 + 0.075,
    "f3 0": lambda y, x, t_d: 0.055 * x * t_d,
    "f3 0.1": lambda y, x, t_d: 0.055 * x * t_d + 0.1,
}


def _simulator(x: Any, t_c: Any, t_d: Any) -> Any:
    return x / (t_d ** (t_c - 1) * np.e ** (-0.75 * t_d) + 1)


@dataclass(frozen=True)
class Synthetic:
    """One reality.

    The control is `x`, the unknown `t_c`, the design `t_d` and the output `y`, to be minimised.

    Args:
        case: its bias, one of `Synthetic.CASES`.
        stepped: whether the true `t_c` secretly depends on the design.
        noise_sd: that of a measurement.

    Examples:
        >>> round(Synthetic().best_t_d(), 2)
        1.33
    """

    case: str = "f0"
    stepped: bool = False
    noise_sd: float = 0.05**0.5 * 0.1912

    CASES = tuple(_BIASES)
    simulator = staticmethod(_simulator)

    def __post_init__(self) -> None:
        require_choice("case", self.case, self.CASES)

    def true_t_c(self, t_d: Any) -> Any:
        return 2.25 - 0.75 * expit(40 * (t_d / 5 - 0.5)) if self.stepped else 2.0 + 0 * t_d

    def reality(self, x: Any, t_d: Any) -> Any:
        simulated = _simulator(x, self.true_t_c(t_d), t_d)
        return simulated + _BIASES[self.case](simulated, x, t_d)

    def best_t_d(self) -> float:
        """Returns the design with the lowest output, on average over `x`."""
        x, t_d = np.meshgrid(np.linspace(*_X, 101), np.linspace(*_T_D, 5001))
        return float(t_d[self.reality(x, t_d).mean(1).argmin(), 0])

    def measurements(self, count: int, seed: int) -> pd.DataFrame:
        """Draws noisy measurements on a Latin hypercube."""
        generator = np.random.default_rng(seed)
        x, t_d = qmc.scale(qmc.LatinHypercube(2, rng=generator).random(count), *np.transpose([_X, _T_D])).T
        return pd.DataFrame(
            {"x": x, "t_d": t_d, "y": self.reality(x, t_d) + generator.normal(0, self.noise_sd, count)}
        )

    def problem(self, count: int = 30, seed: int = 0, **options: Any) -> Problem:
        """Builds the problem with `count` measurements, which may be none. `options` go to `Problem`."""
        arguments: dict[str, Any] = {
            "controls": {"x": _X},
            "calibration": {"t_c": _T_C},
            "design": {"t_d": _T_D},
            "outputs": ["y"],
            "simulator": _simulator,
            "measurements": self.measurements(count, seed) if count else None,
        }
        return Problem(**arguments | options)
