import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.tables import read_table


def times(*cells):
    return read_table({"t": list(cells)}, "runs").times("t").tolist()


@given(
    st.sampled_from(["2024-01-31 14:30", "31.01.2024 14:30:00", "31 Jan 2024 14:30"]),
    st.sampled_from([" UTC{}{:02}:{:02}", " GMT{}{:02}{:02} (local)", "utc {}{}:{:02}", "{}{:02}:{:02}"]),
    st.sampled_from("+-"),
    st.integers(0, 12),
    st.sampled_from([0, 30, 45]),
)
def test_a_zone_east_of_greenwich_is_ahead_however_it_is_written(date, zone, sign, hours, minutes):
    ahead = pd.Timedelta(hours=hours, minutes=minutes) * int(f"{sign}1")
    assert times(date + zone.format(sign, hours, minutes)) == [pd.Timestamp("2024-01-31 14:30") - ahead]


def test_durations_and_times_of_day_are_seconds():
    cells = [
        datetime.time(1, 30),
        datetime.timedelta(hours=26),
        datetime.datetime(1900, 1, 1, 2),
        "0:01:30,5",
    ]
    assert times(*cells, "12:05 AM", "1:05 pm", "36:00") == [5400, 93600, 93600, 90.5, 300, 47100, 129600]
    frame = pd.DataFrame({"t": pd.to_timedelta([1, None], unit="min")})
    np.testing.assert_array_equal(read_table(frame, "runs").times("t"), [60, np.nan])
    with pytest.raises(dt.InputError, match=r"row 1.*not a duration"):
        times("0:30", "45")


@pytest.mark.parametrize("lost", ["runs", "measurements"])
def test_dates_that_lost_their_format_in_a_spreadsheet_are_the_same_days(lost):
    dates, serials = pd.date_range("2024-01-30", periods=3), [45321, 45322, 45323]
    when = {"runs": dates, "measurements": dates} | {lost: serials}
    runs = pd.DataFrame(
        [{"day": day, "k": k, "y": k * j} for k in range(5) for j, day in enumerate(when["runs"])]
    )
    problem = dt.Problem(
        series="day",
        calibration=["k"],
        outputs="y",
        runs=runs,
        measurements={"day": when["measurements"], "y": [0, 2, 4]},
    )
    assert problem.measurements["day"].tolist() == sorted(set(problem.runs["day"])) == [19752, 19753, 19754]
    assert problem.replace(measurements=problem.measurements).measurements["day"].min() == 19752
