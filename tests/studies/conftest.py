from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt


@pytest.fixture(scope="session")
def vibration():
    return dt.load(Path(__file__).parents[1] / "release" / "saved" / "format_1" / "vibration.dcto")


@pytest.fixture(scope="session")
def odd_names():
    """Two outputs, a listed value, a limit and a constraint, under names that look like code."""
    load, thick, width, k = "<script>alert(1)</script>", "=1+1", "$x_1", "温度"

    def beam(**given):
        area = given[thick] * given[width]
        return {r"$\oops_1_2$": given[load] * given[k] / area, "cost/m": area + given[width]}

    low, high = [1, 1, 1], [2, 3, 3]
    measured = pd.DataFrame(np.random.default_rng(0).uniform(low, high, (8, 3)), columns=[load, thick, width])
    problem = dt.Problem(
        controls={load: (1, 2)},
        design={thick: dt.Choice([1, 2, 3, 5]), width: (1, 3)},
        calibration={k: (0.5, 2)},
        outputs=[r"$\oops_1_2$", "cost/m"],
        simulator=beam,
        measurements=measured.assign(**beam(**measured, **{k: 1.2})),
        noise_sd=0.02,
        discrepancy=False,
        constraints=[dt.Linear({thick: 1, width: 1}, high=5.5)],
    )
    return dt.dcto(problem, {"cost/m": dt.Minimize(), r"$\oops_1_2$": dt.Below(0.5)}, ess=10, seed=0)
