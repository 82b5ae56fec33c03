"""A design over many decades."""

import numpy as np
import pytest

import dcto_torch as dt
from tests.cases import codes
from tests.design.test_free_of_scale import designed


def test_a_filter_reaches_its_cutoff():
    def cutoff(r, c):
        return 1 / (2 * np.pi * r * c)

    design = designed(cutoff, {"r": (100, 1e6), "c": (1e-9, 1e-6)}, {"y": dt.Target(5e5, tolerance=10)})
    assert cutoff(**design.recommended) == pytest.approx(5e5, abs=1)
    assert "target-unreachable" not in codes(design)
