"""Adaptation of HMC's step size to the chains' mean acceptance."""

import math

# Between the optimum of 0.65 for a Gaussian (Beskos and others 2013) and Stan's more careful 0.8.
_TARGET_ACCEPTANCE = 0.75
# The first gain shrinks a step that nobody accepts by a factor of about e. A decay between 0.5 and 1 makes
# the iteration converge (Robbins and Monro 1951).
_GAIN, _DECAY = 1.3, 0.7
# In posterior standard deviations. Past two, the leapfrog is unstable even on a Gaussian.
_SHORTEST, _LONGEST = 1e-6, 2.0


class StepSizeAdapter:
    """Adapts by stochastic approximation, with a gain that falls when the error changes sign (Kesten 1958).

    An acceptance pooled over chains has little noise, so this settles in a few iterations, where dual
    averaging spends tens on exploring.
    """

    def __init__(self) -> None:
        self._reversals, self._last_error = 0, 0.0

    def adapted(self, step_size: float, acceptance: float) -> float:
        error = acceptance - _TARGET_ACCEPTANCE
        self._reversals += error * self._last_error < 0
        self._last_error = error
        adapted = step_size * math.exp(_GAIN * error / (1 + self._reversals) ** _DECAY)
        return min(max(adapted, _SHORTEST), _LONGEST)
