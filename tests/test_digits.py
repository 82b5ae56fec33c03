import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.digits import span


@given(st.floats(-12, 12), st.floats(-8, 1), st.sampled_from([-1, 1]))
def test_the_ends_of_a_span_keep_its_width(size, narrowness, sign):
    low = sign * 10**size
    high = low + abs(low) * 10**narrowness
    first, last = map(float, span(low, high).split(" to "))
    assert last - first == pytest.approx(high - low, rel=0.11, abs=0)


def test_a_design_shows_the_digits_that_its_range_needs(tmp_path):
    problem = dt.Problem(
        design={"nm": (1549.6, 1550.4)}, outputs="y", simulator=lambda nm: (nm - 1550.31) ** 2
    )
    design = dt.dcto(problem, {"y": dt.Minimize()}, ess=10, seed=0)
    design.report(tmp_path / "report.html")
    assert "nm = 1550.31." in str(design)
    assert ">1550.31<" in (tmp_path / "report.html").read_text()


def test_a_constant_shows_the_digits_that_its_interval_needs():
    problem = dt.Problem(
        calibration={"nm": (1500, 1600)},
        outputs="y",
        simulator=lambda nm: nm,
        measurements={"y": np.full(4, 1550.31)},
        noise_sd=0.1,
        discrepancy=False,
    )
    fit = dt.calibrate(problem, ess=2000, seed=0)
    assert "nm is 1550.31 (90% interval 1550.2" in str(fit)
    assert str(fit).count("1550.31") >= 3 and "1550.31" in fit._repr_html_()
