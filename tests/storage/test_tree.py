import datetime
import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcto_torch.storage.tree import from_json, to_json

KEYS = st.sampled_from(["$", "array", "number"]) | st.text(max_size=4) | st.integers()
TREES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(KEYS, inner),
    max_leaves=15,
)


def there_and_back(value):
    arrays = []
    text = json.dumps(to_json(value, arrays), allow_nan=False)
    return from_json(json.loads(text), arrays.__getitem__)


@pytest.mark.slow
@given(TREES)
def test_any_tree_comes_back_the_same(tree):
    assert repr(there_and_back(tree)) == repr(tree)


def test_names_and_numbers_that_json_cannot_say_come_back():
    back = there_and_back({"$": "array", "number": math.nan, "low": -math.inf})
    assert back["$"] == "array" and math.isnan(back["number"]) and back["low"] == -math.inf


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 8, 2, name="row"),
        pd.Index([7, 2, 5]),
        pd.Index(["温度", "=1+1", ""], name="$"),
        pd.date_range("2021-03-27", periods=3),
        pd.date_range("2021-03-27", periods=3, tz="Europe/Paris"),
        pd.date_range("2021-03-27", periods=3, tz=datetime.timezone(datetime.timedelta(hours=-5.5))),
        pd.to_timedelta([1, 2, 3], unit="h"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
        pd.MultiIndex.from_arrays([[1, 1, 2], ["a", "b", "a"]], names=["draw", "name"]),
    ],
)
def test_tables_keep_their_index_and_their_types(index):
    mixed = pd.DataFrame({"x": [0.1, np.nan, 3], "n": [1, 2, 3], "ok": True, "word": list("abc")}, index)
    for frame in (mixed, mixed[["x"]], mixed[[]], mixed[["x"]].head(0).reset_index(drop=True)):
        pd.testing.assert_frame_equal(
            there_and_back(frame), frame, check_exact=True, check_freq=False, check_column_type=False
        )


@pytest.mark.parametrize("value", [object(), np.array([object()]), print])
def test_what_would_need_pickle_is_refused(value):
    with pytest.raises(TypeError, match="cannot hold"):
        to_json(value, [])
