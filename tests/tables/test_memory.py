import numpy as np
import pandas as pd
import pytest
import torch

from dcto_torch import InputError
from dcto_torch.tables import read_table

FRAME = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 3.0]})


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("a"),
        FRAME.astype("Int64").assign(notes=["x", None]),
        FRAME.astype(str),
        FRAME.to_dict("records"),
        FRAME.to_records(),
        {"a": range(1, 3), "b": 3},
        {"a": torch.tensor([[1.0], [2.0]], requires_grad=True), "b": torch.tensor(3)},
        {"a": [torch.tensor(1.0), np.float32(2)], "b": np.array([3, 3])},
        read_table(FRAME, "runs"),
    ],
)
def test_every_container_gives_the_same_frame(source):
    pd.testing.assert_frame_equal(read_table(source, "runs").numbers(["a", "b"]), FRAME)


@pytest.mark.parametrize(
    "column", [[1, None], pd.array([1, None], dtype="Int64"), np.ma.array([1, 9], mask=[0, 1]), ["1", "NA"]]
)
def test_every_mark_of_a_missing_value_is_nan(column):
    np.testing.assert_array_equal(read_table({"a": column}, "runs").numbers(["a"])["a"], [1, np.nan])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"a": [1, 2], "b": [1]}, '"a" has 2 values but "b" has 1'),
        ({"a": np.ones((2, 2))}, "shape"),
        ({"a": {0: 1.0}}, "is a dict"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        (pd.DataFrame({"a": [1, np.inf]}, index=[10, 20]), 'runs, row 20: "a" is "inf"'),
        ({"a": np.array([1j])}, "not a number"),
        ({"a": pd.to_timedelta([1], unit="s")}, "not a number"),
        ({"a": pd.to_datetime(["2024-01-01"])}, "a date"),
        ({"a": [10**400]}, "not a finite"),
        (np.ones((2, 2)), "named columns"),
        (FRAME[:0], "no rows"),
        ({}, "no rows"),
        ([], "no rows"),
    ],
)
def test_what_is_not_a_table_of_numbers_is_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        read_table(source, "runs").numbers(["a"])


def test_a_later_change_to_the_source_does_not_reach_the_table():
    column = np.ones(2)
    table = read_table({"a": column}, "runs")
    column[:] = 0
    assert table.numbers(["a"])["a"].tolist() == [1, 1]


def test_an_index_of_dates_is_a_column_of_times():
    dates = pd.date_range("2024-01-01 01:00", periods=2, tz="Etc/GMT-1", name="date")
    times = read_table(FRAME.set_index(dates), "runs").times("date")
    assert times.tolist() == [pd.Timestamp(2024, 1, 1), pd.Timestamp(2024, 1, 2)]
