"""Adaptation of HMC's step size."""

import math

_TARGET_ACCEPTANCE = 0.75


class StepSizeAdapter:
    """Kesten's rule: the gain falls only when the error changes sign.

    An acceptance pooled over chains has little noise, so this settles in a few iterations, where dual
    averaging spends tens on exploring.
    """

    def __init__(self) -> None:
        self._reversals, self._last_error = 0, 0.0

    def adapted(self, step_size: float, acceptance: float) -> float:
        error = acceptance - _TARGET_ACCEPTANCE
        self._reversals += error * self._last_error < 0
        self._last_error = error
        return min(max(step_size * math.exp(1.3 * error / (1 + self._reversals) ** 0.7), 1e-6), 2.0)
