"""A vibration isolator: a mass on a leaf spring, with an actively controlled damper.

The measurements are those of Ehrett, Brown, Kitchens, Xu, Platz and Atamturktur, "A unified framework for
computer model calibration and engineering design".
"""

from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.problem.problem import Problem
from dcto_torch.simulation.designs import space_filling

_RANGES = {"mass": (0.7, 1.2), "gain": (0.0, 98.0), "modulus": (4.4e10, 7.3e10)}
# The settings of the paper's rig: each of its masses was measured at each gain.
_MASSES, _GAINS = (1.1493, 0.9653, 0.7853), (0.0, 8.0, 41.0, 95.0)
# The damping ratios that the paper measured, at each gain for one mass after another.
_DAMPING = (0.0523, 0.0798, 0.308, 0.542, 0.0481, 0.0864, 0.264, 0.527, 0.0549, 0.0871, 0.259, 0.628)
# The leaf spring, in metres, and the damping that is there with the controller off, in N s/m.
_WIDTH, _THICKNESS, _LENGTH, _PASSIVE = 0.04, 0.0011, 0.08, 16.0


def damping_ratio(mass: Any, gain: Any, modulus: Any) -> Any:
    """Returns the closed-form oscillator, for floats, NumPy arrays or tensors.

    Args:
        mass: that which oscillates.
        gain: that of the active damper.
        modulus: the spring's, in pascals.

    Returns:
        The damping ratio.

    Examples:
        >>> bool(damping_ratio(1.0, 40.0, 6e10) > damping_ratio(1.0, 20.0, 6e10))
        True
    """
    stiffness = 4 * modulus * _WIDTH * _THICKNESS**3 / _LENGTH**3
    return (_PASSIVE + gain) / (2 * (stiffness * mass) ** 0.5)


def vibration() -> Problem:
    """Builds the problem of choosing the `gain` for a `damping`, over the `mass`, with an unknown `modulus`.

    It has the 12 measurements of the rig, and 50 runs of the closed-form oscillator.

    Returns:
        The `Problem`.

    Examples:
        >>> len(vibration().measurements)
        12
    """
    low, high = np.transpose(list(_RANGES.values()))
    runs = pd.DataFrame(
        low + (high - low) * space_filling(50, 3, kind="maximin", seed=0), columns=list(_RANGES)
    )
    return Problem(
        controls={"mass": _RANGES["mass"]},
        calibration={"modulus": _RANGES["modulus"]},
        design={"gain": _RANGES["gain"]},
        outputs=["damping"],
        runs=runs.assign(damping=damping_ratio(**runs)),
        measurements={"mass": np.repeat(_MASSES, 4), "gain": np.tile(_GAINS, 3), "damping": _DAMPING},
    )
