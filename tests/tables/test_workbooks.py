import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

import dcto_torch as dt
from dcto_torch.tables import read_table

TABLE = [["a", "b"], [1.234, 2], [3, 4.5]]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "lab.xlsx")
    return folder / "lab.xlsx"


def rewrite(path, *replacements):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for old, new in replacements:
        assert any(old in data for data in members.values())
        members = {name: data.replace(old, new) for name, data in members.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def values(source, role="runs"):
    return read_table(source, role).numbers(["a", "b"]).to_numpy().tolist()


def test_a_table_is_found_under_a_title_and_beside_a_sheet_of_notes(tmp_path):
    rows = [["Rig 3"], [], [None, "A ", "b"], [None, "kg", "m"], [None, 1.234, "2"], [], [None, 3, "4,5"]]
    path = workbook(tmp_path, Notes=[["Read me"]], Data=rows)
    assert values(path) == TABLE[1:]
    assert read_table(path, "runs").numbers(["a"]).index.tolist() == [5, 7]


def test_several_sheets_of_numbers_need_a_choice_unless_one_is_named_for_the_role(tmp_path):
    path = workbook(tmp_path, Old=[["a", "b"], [0, 0]], Runs=TABLE)
    assert values(path) == values(dt.Sheet(path, "runs"), "measurements") == TABLE[1:]
    with pytest.raises(dt.InputError, match='several sheets: "Old", "Runs"'):
        values(path, "measurements")
    with pytest.raises(dt.InputError, match='Did you mean "Runs"'):
        values(dt.Sheet(path, "Run"))


def test_tables_side_by_side_are_chosen_by_their_cells(tmp_path):
    path = workbook(tmp_path, Both=[["a", "b", None, "a", "b"], [1.234, 2, None, 7, 8], [3, 4.5]])
    assert values(dt.Sheet(path, cells="A1:B3")) == TABLE[1:]
    assert values(dt.Sheet(path, cells="$d:$e")) == [[7, 8]]
    with pytest.raises(dt.InputError, match="side by side"):
        values(path)


@pytest.mark.parametrize("cells", ["A1", "C3:A1", "left", ":"])
def test_a_bad_range_is_refused(tmp_path, cells):
    with pytest.raises(dt.InputError, match="not a range"):
        values(dt.Sheet(workbook(tmp_path, Data=TABLE), cells=cells))


def test_a_formula_counts_only_once_it_has_been_computed(tmp_path):
    path = workbook(tmp_path, Data=[["a", "b"], [1, "=A2*2"]])
    with pytest.raises(dt.InputError, match=r"row 2.*no stored value"):
        values(path)
    with zipfile.ZipFile(path) as archive:
        sheet = archive.read("xl/worksheets/sheet1.xml")
    rewrite(path, (sheet[sheet.index(b"</f>") : sheet.rindex(b"</c>")], b"</f><v>0</v>"))
    with pytest.raises(dt.InputError, match="no stored value"):
        values(path)
    rewrite(path, (b"<v>0</v>", b"<v>2</v>"), (b'fullCalcOnLoad="1"', b""))
    assert values(path) == [[1, 2]]


def test_a_sheet_that_understates_its_size_is_read_whole(tmp_path):
    path = workbook(tmp_path, Data=TABLE)
    rewrite(path, (b'ref="A1:B3"', b'ref="A1:A1"'))
    assert values(path) == TABLE[1:]


def test_dates_are_times_and_never_numbers(tmp_path):
    table = read_table(workbook(tmp_path, Data=[["a", "b"], [datetime.date(2024, 5, 1), "#N/A"]]), "runs")
    assert table.times("a").tolist() == [pd.Timestamp(2024, 5, 1)]
    assert table.numbers(["b"])["b"].isna().all()
    with pytest.raises(dt.InputError, match="a date, not a number"):
        table.numbers(["a"])


def test_a_truncated_workbook_is_refused(tmp_path):
    path = workbook(tmp_path, Data=TABLE)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(dt.InputError, match="cannot be read as an xlsx"):
        values(path)


def test_a_cell_merged_down_belongs_to_each_of_its_rows_but_a_name_stays_one(tmp_path):
    path = workbook(
        tmp_path,
        lab=[
            ["lot", "a", "b"],
            [None, "[kg]", "[m]"],
            ["x", 1, 2],
            [None, None, 3],
            [None, 4, 5],
            [None, 6, 7],
        ],
    )
    book = openpyxl.load_workbook(path)
    for cells in ("A1:A2", "A3:A5", "B3:B4"):
        book["lab"].merge_cells(cells)
    book.save(path)
    assert values(path) == values(dt.Sheet(path, cells="B:C")) == [[1, 2], [1, 3], [4, 5], [6, 7]]
    assert read_table(path, "runs").texts("lot").tolist() == ["x", "x", "x", ""]


def test_strict_open_xml_is_read(tmp_path):
    path = workbook(tmp_path, lab=TABLE)
    rewrite(
        path,
        (b"schemas.openxmlformats.org/spreadsheetml/2006/", b"purl.oclc.org/ooxml/spreadsheetml/"),
        (b"schemas.openxmlformats.org/officeDocument/2006/", b"purl.oclc.org/ooxml/officeDocument/"),
        (b"<workbook ", b'<workbook conformance="strict" '),
    )
    assert values(path) == TABLE[1:]


def test_an_error_in_a_cell_is_no_empty_cell(tmp_path):
    with pytest.raises(dt.InputError, match='row 4: "b" is "#DIV/0!"'):
        values(workbook(tmp_path, Data=[*TABLE, [5, "#DIV/0!"]]))


def test_a_hidden_sheet_is_passed_over_and_whole_numbers_are_names_without_a_point(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path, Old=[["a", "b"], [0, 0]], New=TABLE))
    book.active, book["Old"].sheet_state = 1, "hidden"
    book.save(path)
    assert read_table(path, "runs").texts("b").tolist() == ["2", "4.5"]


def test_an_xls_workbook_is_read(tmp_path):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for row, cells in enumerate(TABLE, 2):
        for column, cell in enumerate(cells, 1):
            sheet.write(row, column, cell)
    book.save(str(tmp_path / "lab.xls"))
    assert values(tmp_path / "lab.xls") == values(dt.Sheet(tmp_path / "lab.xls", cells="B3:C5")) == TABLE[1:]


def test_an_ods_workbook_is_read(tmp_path):
    text, number = 'office:value-type="string" office:string-value', 'office:value-type="float" office:value'
    rows = (
        "".join(f'<table:table-cell {text if isinstance(x, str) else number}="{x}"/>' for x in row)
        for row in TABLE
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "lab.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Data">{body}</table:table>')
    assert values(tmp_path / "lab.ods") == TABLE[1:]
