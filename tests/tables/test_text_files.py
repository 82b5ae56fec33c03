import codecs

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcto_torch import InputError
from dcto_torch.tables import read_table
from dcto_torch.tables.encoding import decoded

NAMES = ["mass", "modulus", "damping"]
VALUES = [[0.9625, 54037300000.0, 0.0979], [1.125, 1046.5, -0.217], [2.0, 7.2e10, 1e-5]]
HEADER = "mass,modulus,damping\n"
BODY = "0.9625,54037300000,0.0979\n1.125,1046.5,-0.217\n2,7.2e10,1e-5\n"
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NOTES = 'mass,modulus,damping,notes\n0.9625,54037300000,0.0979,"{}"\n1.125,1046.5,-0.217,b\n2,7.2e10,1e-5,c\n'

FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": EUROPEAN,
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "aligned with spaces": "  " + CLEAN.replace(",", "    "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "numpy.savetxt": "# from rig 3\n# " + CLEAN.replace(",", " "),
    "bars": "mass|modulus|damping\n---|---|---\n" + BODY.replace(",", "|"),
    "space after each comma": CLEAN.replace(",", ", "),
    "declared separator": "sep=;\n" + EUROPEAN,
    "UTF-8 with a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": (HEADER + "kg,N/m²,‰\n" + BODY).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title rows": "Rig 3 on 12 March 2024\n\n" + CLEAN,
    "title as wide as the table": "Test rig, second series, north lab\n" + CLEAN,
    "padded details above": "Operator:,R,\nRig,3,\nDate,2024-03-12,\n,,\n" + CLEAN,
    "group names above": "inputs,,outputs\n" + CLEAN,
    "descriptions below": HEADER + "Moving mass,Elastic modulus,Damping ratio\n" + BODY,
    "units": HEADER + "kg,GPa,-\n" + BODY,
    "units in brackets": HEADER + "[slug],(furlong),[1]\n" + BODY,
    "units in the header": "mass [kg],modulus (N/m²),damping [-]\n" + BODY,
    "units in words": HEADER + "pounds,megapascals,-\n" + BODY,
    "unit 1": HEADER + "kg,N/m^2,1\n" + BODY,
    "dashes for units": HEADER + "-,-,-\n" + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "empty columns": "".join(f",{line.replace(',', ',,')},\n" for line in CLEAN.splitlines()),
    "letter case and spaces": " MASS ,Modulus\u00a0, damping\n" + BODY,
    "extra column": NOTES.format("run 3; fine, mostly"),
    "line break in a note": NOTES.format("first\nrun"),
    "notes left off": NOTES.format("a").replace(",b", "").replace(",c", ""),
    "other column order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "thousands commas": CLEAN.replace("54037300000", '"54,037,300,000"').replace("1046.5", '"1,046.5"'),
    "thousands points": EUROPEAN.replace("54037300000", "54.037.300.000").replace("1046,5", "1.046,5"),
    "thousands spaces": EUROPEAN.replace("1046,5", "1\u202f046,5"),
    "Fortran exponents": CLEAN.replace("7.2e10", "7.2D+10"),
    "typographic minus": CLEAN.replace("-0.217", "−0.217"),
    "files joined": CLEAN.replace("\n2,", f"\n{HEADER}2,"),
    "comment among the rows": CLEAN.replace("\n2,", "\n# after the repair\n2,"),
    "footnote": CLEAN + "\nSource: the north lab\n",
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "runs.csv"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, "runs")

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_gives_the_clean_numbers(read, form):
    assert read(FORMS[form]).numbers(NAMES).to_numpy().tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n1,2\n3,0.2l\n", r'runs.csv, row 3: "b" is "0.2l", not a number'),
        ("a,b\n0.2l,kg\n1,2\n", 'row 2: "a" is "0.2l"'),
        ("a,b\nfailed,failed\n1,2\n", 'row 2: "a" is "failed"'),
        ("a,b\n1,2\nfailed,\n", 'row 3: "a" is "failed"'),
        ("a,b\n2,kg\n1,2\n1,3\n", 'row 2: "b" is "kg"'),
        ("a,b\n1,1_000\n", "not a number"),
        ("a,b\n1,2\n1,#DIV/0!\n", "not a number"),
        ("a,b\n1,2\n1,10²\n", "not a number"),
        ("a,b\n1,2\n1,5%\n", "percentage"),
        ("a,b\n1,2\n1,-inf\n", "not a finite"),
        ("a,b\n1,1e999\n", "not a finite"),
        ("a;b\n1.234;2.345\n", "could mean 1.234 or 1234"),
        ("a\tb\n1,234\t2,345\n", "could mean 1.234 or 1234"),
        ("a;b\n0,5;1\n1.234;2\n", 'row 3: "a" is "1.234", which could mean'),
        ("a;b\n0,5;1\n1.5;2\n", "one decimal mark"),
        ("a,b\n1,5,2,5\n", "row 2 has 4 cells.*semicolons"),
        ("a,b,\n1,5,2,\n", "row 2 has 4 cells"),
        ("a,b,c\n1,2,3\n4,6\n", "row 3 has 2 cells"),
        ("a b c\n1 2 3\n4   6\n", "write NA for an empty cell"),
        ('a,b\n1,"2\n3,4\n', "row 2: a quote"),
        ('a,b,c\n1,2,"x\n3,4,y"\n5,6,z\n', "row 2: a quote"),
        ("b,a\na,b\n1,2\n", "rows 1 and 2 could both be the header"),
        ("a,b\nfurlongs,widgets\n1,2\n", "Row 1 has that name, but row 2 was taken as the header"),
        ("a,b\n1,2\n\nb,a,c\n1,2,3\n", "one table to a file"),
        ("a,b\n1,2\n3,4\n\nb,a\n1,2\n", 'row 5: "a" is "b"'),
        ("run,a,b\n1,1,2\n2,3,4\nMean,2,3\n", "row 4.*summary"),
        ("a,b,a\n1,2,3\n", '2 columns named "a"'),
        ("a (peak),b\n1,2\n", r'Did you mean "a \(peak\)"'),
        ("a (kg),a (lb),b\n1,2,3\n", '2 columns named "a"'),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n", "no rows"),
        ("", "is empty"),
        (b"\x1f\x8b\x08\x00" + bytes(range(256)), "not a text table"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "cannot be read as an xlsx, xls or ods"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content).numbers(["a", "b"])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a\n1,5\n2,5\n", [1.5, 2.5]),
        ("a;b\n1,234;2,345\n", [1.234]),
        ("a\tb\n1,234\t0,5\n", [1.234]),
        ("a;b\n1.234;0.5\n", [1.234]),
        ("a;b\n1.234;1.000,5\n", [1234]),
        ('a,b\n"1,234",0.5\n', [1234]),
    ],
)
def test_the_rest_of_the_file_settles_what_a_mark_means(read, content, expected):
    assert read(content).numbers(["a"])["a"].tolist() == expected


def test_missing_cells_are_nan_under_the_row_numbers_of_the_file(read):
    frame = read("Title\n\na,b\nkg,m\n1,\n\n2,NaN\n3,NA\n4,#N/A\n5,6\n").numbers(["b"])
    assert frame.index.tolist() == [5, 7, 8, 9, 10]
    np.testing.assert_array_equal(frame["b"], [np.nan] * 4 + [6])


def test_names_that_differ_only_in_case_stay_apart(read):
    assert read("T,t\n300,1\n").numbers(["t", "T"]).to_numpy().tolist() == [[1, 300]]
    with pytest.raises(InputError, match="for both"):
        read("t,y\n300,1\n").numbers(["t", "T"])


def test_a_header_that_reads_like_units_is_still_the_header(read):
    assert read("Operator,R\nRig,3\nm,s\n1,2\n").columns == ["m", "s"]


def test_a_first_row_that_reads_like_units_is_still_data(read):
    assert len(read("x,y,specimen\n1,1,A\n2,3,B\n")) == 2


def test_a_slip_far_down_a_long_file_is_placed(read):
    with pytest.raises(InputError, match='row 60002: "b"'):
        read("a,b\n" + "1,2.5\n" * 60_000 + "1,2..5\n").numbers(["b"])


def test_a_missing_file_names_its_neighbour(tmp_path):
    (tmp_path / "runs.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r'Did you mean "runs\.csv"'):
        read_table(tmp_path / "run.csv", "runs")


finite = st.floats(allow_nan=False, allow_infinity=False)


@given(
    st.lists(st.tuples(finite, finite), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "Series 2, 2024\n\n"]),
)
def test_any_floats_come_back_exactly(read, rows, marks, encoding, title):
    text = pd.DataFrame(rows, columns=["a", "b"]).to_csv(sep=marks[0], decimal=marks[1], index=False)
    assert read((title + text).encode(encoding)).numbers(["a", "b"]).to_numpy().tolist() == list(
        map(list, rows)
    )


@given(
    st.text(alphabet="ab T01.,;\t\n[]*-", max_size=12),
    st.sampled_from(["", "°C", "µm", "m²", "Größe", "é", "€"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
)
def test_even_the_shortest_text_is_decoded_as_it_was_written(text, word, encoding):
    assert decoded(f"{word} {text}1.5\n".encode(encoding)) == f"{word} {text}1.5\n"


@given(st.lists(st.text(alphabet='ab01,;.-# \t"e', max_size=8), max_size=6))
def test_any_text_is_read_or_refused_but_never_crashes(read, lines):
    try:
        table = read("\n".join(lines))
        assert len(table.numbers(table.columns)) == len(table) > 0
    except InputError as error:
        assert "runs.csv" in str(error)


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-01-02", "2024-01-13"),
        ("2024/1/2", "2024/1/13"),
        ("02/01/2024", "13/01/2024"),
        ("1/2/2024", "1/13/2024"),
        ("02.01.2024", "13.01.2024"),
        ("2 Jan 2024", "13-Jan-2024"),
        ("2024-01-02T01:00+01:00", "2024-01-13T00:00Z"),
    ],
)
def test_dates_are_read_in_any_clear_form(read, dates):
    times = read(f"date,y\n{dates[0]},1\n,2\n{dates[1]},3\n").times("date")
    assert times.dropna().to_dict() == {2: pd.Timestamp(2024, 1, 2), 4: pd.Timestamp(2024, 1, 13)}


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (("01/02/2024", "01/03/2024"), "day or the month"),
        (("13/01/2024", "01/13/2024"), "row 3.*not a date"),
        (("13/01/24", "14/01/24"), "not a date"),
        (("2024-01-31", "12:31"), "not a date"),
    ],
)
def test_doubtful_dates_are_refused(read, dates, cause):
    with pytest.raises(InputError, match=cause):
        read(f"date,y\n{dates[0]},1\n{dates[1]},3\n").times("date")


def test_numeric_times_stay_numbers(read):
    assert read("t;y\n0,5;1\n1;2\n").times("t").tolist() == [0.5, 1.0]


@pytest.mark.parametrize("note", ["retest\nMarch 3, 2024", "see runs\n3, 4", "a\nb, 1\nc, 2"])
@pytest.mark.parametrize("place", range(3))
def test_a_quoted_note_with_line_breaks_and_commas_is_one_cell(tmp_path, note, place):
    rows = [["a", "b"], ["1", "2"], ["3", "4"], ["5", "6"]]
    for row, cell in zip(rows, ["note", "fine", f'"{note}"', "fine"], strict=True):
        row.insert(place, cell)
    (tmp_path / "runs.csv").write_text("\n".join(map(",".join, rows)))
    assert read_table(tmp_path / "runs.csv", "runs").numbers(["a", "b"]).to_numpy().tolist() == [
        [1, 2],
        [3, 4],
        [5, 6],
    ]
