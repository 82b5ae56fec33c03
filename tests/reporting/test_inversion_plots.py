import io

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt


def inverted(index):
    shape = np.sin(np.arange(len(index)) + 1.0)
    target = pd.Series(0.4 * shape, index)
    return dt.invert(lambda a: pd.Series(a * shape, index) if a < 0.8 else None, {"a": (0, 1)}, target, 8, 4)


def test_the_panels_show_the_result():
    result = inverted(pd.Index(np.arange(20.0)))
    fit, knots, elbow, progress = result.plot().axes
    assert (fit.lines[0].get_ydata() == result.fit.target).all()
    assert [line.get_xdata()[0] for line in knots.lines[1:]] == result.knots.time.tolist()
    assert (elbow.lines[0].get_ydata() == result.knots.error).all()
    assert progress.lines[-1].get_xdata().tolist() == (np.flatnonzero(result.runs.failure != "") + 1).tolist()
    assert len(result.plot("elbow").axes) == 1
    with pytest.raises(dt.InputError, match="progress"):
        result.plot("progres")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=12, tz="Europe/Paris"),
        pd.to_timedelta(range(12), "h"),
        pd.Index([f"gauge $^{letter}^$" for letter in "abc"]),
        pd.Index([3.0]),
    ],
)
def test_any_index_is_drawn_and_its_name_is_not_taken_for_maths(index):
    figure = inverted(index.rename(r"$x_1_2 \oops$")).plot("fit")
    # Parsed as maths, this name would raise.
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert "x_1_2" in figure.axes[0].get_xlabel()
