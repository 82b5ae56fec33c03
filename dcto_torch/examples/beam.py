"""A beam that should be light and stiff. It is made up, and so are its measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from dcto_torch.problem.problem import Problem

_SITES = {"load": (0.5, 1.0), "depth": (1.0, 2.0), "width": (1.0, 2.0)}
_NOISE_SD = {"sag": 0.02, "mass": 0.05}


def _simulator(load: Any, depth: Any, width: Any, softness: Any) -> dict[str, Any]:
    return {"sag": softness * load / (width * depth**2), "mass": width * depth + 0.1 * softness}


@dataclass(frozen=True)
class Beam:
    """Choose the `depth` and `width` for a `sag` and a `mass`, over the `load`, with the `softness` unknown.

    The measurements are synthetic: `reality` at the true `softness`, plus noise. Nothing has units.

    Args:
        softness: its true value.

    Examples:
        >>> Beam().problem(count=5).measurements.shape
        (5, 5)
    """

    softness: float = 1.2

    simulator = staticmethod(_simulator)

    def reality(self, load: Any, depth: Any, width: Any) -> dict[str, Any]:
        """Returns the simulator plus what it leaves out: shear, and the mass of the fittings."""
        ideal = _simulator(load, depth, width, self.softness)
        return {"sag": ideal["sag"] + 0.1 * load / (width * depth), "mass": ideal["mass"] + 0.15 * width}

    def problem(self, count: int = 15, seed: int | np.random.Generator = 0) -> Problem:
        """Builds the problem with `count` noisy measurements on a Latin hypercube, which may be none."""
        return Problem(
            controls={"load": _SITES["load"]},
            calibration={"softness": (0.5, 2.0)},
            design={"depth": _SITES["depth"], "width": _SITES["width"]},
            outputs=list(_NOISE_SD),
            simulator=_simulator,
            measurements=self._measurements(count, np.random.default_rng(seed)) if count else None,
        )

    def _measurements(self, count: int, generator: np.random.Generator) -> pd.DataFrame:
        points = qmc.LatinHypercube(len(_SITES), rng=generator).random(count)
        sites = pd.DataFrame(qmc.scale(points, *np.transpose(list(_SITES.values()))), columns=list(_SITES))
        true = self.reality(**sites)
        return sites.assign(**{name: generator.normal(true[name], sd) for name, sd in _NOISE_SD.items()})
