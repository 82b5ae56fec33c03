import csv
import io

import numpy as np
import pandas as pd
import pytest

from dcto_torch.tables import read_table, write_csv

NAMES = ["=1+1", "+x", "-x", "@x", "'=x", "a;=b", 'say "x", y', "<script>alert(1)</script>", "$x_1", "温度"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_and_every_digit_come_back(tmp_path, name):
    frame = pd.DataFrame({name: [-0.1 - 0.2, np.nan, 1.234], "y": [1e-300, 1.0, 5e22]})
    write_csv(frame, tmp_path / "out.csv")
    table = read_table(tmp_path / "out.csv", "runs")
    assert table.columns == [name, "y"]
    np.testing.assert_array_equal(table.numbers([name, "y"]), frame)


def test_no_cell_of_text_starts_a_formula():
    stream = io.StringIO()
    write_csv(pd.DataFrame(-1.5, index=NAMES, columns=NAMES), stream)
    header, *rows = csv.reader(io.StringIO(stream.getvalue()))
    assert [cell for cell in header + [row[0] for row in rows] if cell[0] in "=+-@"] == []
    assert rows[0][:2] == ["'=1+1", "-1.5"]
