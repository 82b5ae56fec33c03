import numpy as np
import pandas as pd
import pytest


class Decay:
    """a exp(−kt) on 40 days. It counts its calls, and is interrupted at call number `dies_at`."""

    days = pd.date_range("2020-01-01", periods=40, name="day")

    def __init__(self):
        self.variables, self.truth = {"a": (0.5, 3.0), "k": (0.1, 2.0)}, {"a": 1.7, "k": 0.6}
        self.target = self.series(**self.truth)
        self.calls, self.dies_at = [], None

    def series(self, a, k):
        return pd.Series(a * np.exp(-k * np.arange(40) / 8), self.days)

    def __call__(self, a, k):
        if len(self.calls) == self.dies_at:
            self.dies_at = None
            raise KeyboardInterrupt
        self.calls.append((a, k))
        return self.series(a, k)


@pytest.fixture
def decay():
    return Decay()
