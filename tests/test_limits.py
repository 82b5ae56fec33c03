import tracemalloc
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from dcto_torch import InputError, limits
from dcto_torch.tables import read_table


def peak_bytes_of_refusal(source, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read_table(source, "runs")
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_limit_itself_is_allowed_and_one_more_is_not():
    limits.require_within("runs", 1000, 1000)
    with pytest.raises(InputError, match="Too many runs: 1,001, where the limit is 1,000"):
        limits.require_within("runs", 1001, 1000)


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "runs.csv", "wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    assert peak_bytes_of_refusal(tmp_path / "runs.csv", "bytes in runs.csv") < 1e6


def test_a_workbook_that_unpacks_too_far_is_refused_packed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10**7)
    pd.DataFrame({"a": [1]}).to_excel(tmp_path / "runs.xlsx")
    with zipfile.ZipFile(tmp_path / "runs.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(2 * 10**7))
    assert peak_bytes_of_refusal(tmp_path / "runs.xlsx", "when unpacked") < 5e6


def test_a_column_that_is_too_long_is_refused_uncopied():
    assert peak_bytes_of_refusal({"a": range(limits.MAX_ROWS + 1)}, "rows in runs") < 1e6


@pytest.mark.parametrize(
    ("limit", "suffix"),
    [("MAX_ROWS", "csv"), ("MAX_COLUMNS", "csv"), ("MAX_CELLS", "csv"), ("MAX_SHEET_CELLS", "xlsx")],
)
def test_each_limit_on_a_table_holds(tmp_path, monkeypatch, limit, suffix):
    frame, path = pd.DataFrame(1, index=range(5), columns=list("abcd")), tmp_path / f"runs.{suffix}"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path)
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="where the limit is 3"):
        read_table(path, "runs")


def test_the_docs_state_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "tables.md").read_text(encoding="utf-8")
    stated = {
        name: f"| {value:,} |" in page for name, value in vars(limits).items() if name.startswith("MAX_")
    }
    assert stated and all(stated.values()), stated
