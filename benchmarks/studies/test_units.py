"""The same fit in other units."""

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt
from dcto_torch.problem.problem import specification_of


@pytest.mark.parametrize("factor", [1e-6, 1e10])
@pytest.mark.parametrize("column", ["mass", "gain", "modulus", "damping"])
def test_the_units_of_a_column_do_not_matter(plain, column, factor):
    def rescaled(table):
        return table.assign(**{column: table[column] * factor}) if column in table else table

    problem, point = plain.problem, pd.DataFrame({"mass": [0.9], "gain": [30.0]})
    ranges = {name: (v.low, v.high) for name, v in specification_of(problem).variables.items()}
    ranges[column] = np.multiply(ranges.get(column, 0), factor)
    fit = dt.calibrate(
        problem.replace(
            runs=rescaled(problem.runs),
            measurements=rescaled(problem.measurements),
            controls={"mass": ranges["mass"]},
            design={"gain": ranges["gain"]},
            calibration={"modulus": ranges["modulus"]},
        ),
        seed=1,
    )
    modulus = fit.draws["modulus"] / (factor if column == "modulus" else 1)
    assert modulus.mean() == pytest.approx(plain.draws["modulus"].mean(), abs=0.28 * modulus.std())
    predicted, expected = (
        fit.predict(rescaled(point)) / (factor if column == "damping" else 1),
        plain.predict(point),
    )
    assert list(predicted.iloc[0]) == pytest.approx(
        list(expected.iloc[0]), abs=0.4 * expected["damping_sd"][0]
    )
