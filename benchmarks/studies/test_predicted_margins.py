"""A design's margin beside `predict`."""

import pandas as pd
import pytest

import dcto_torch as dt
from tests.cases import codes


@pytest.mark.parametrize("seed", range(2))
def test_predict_agrees_that_the_limit_holds_and_with_little_to_spare(welds, seed):
    design = dt.dcto(welds, {"diameter": [dt.Minimize(), dt.Above(5)]}, {"thickness": [1]}, ess=10, seed=seed)
    site = pd.DataFrame([{"thickness": 1, **design.recommended}])
    at_90, at_93 = (welds.predict(site, level=level)["diameter_lower"][0] for level in (0.799, 0.86))
    assert at_93 < 5 < at_90
    assert "infeasible" not in codes(design)
