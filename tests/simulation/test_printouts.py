"""A `Read` gives the number that was printed, or fails the run."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.simulation.programs.failure import Unreadable


def read(text, encoding="utf-8", **where):
    return dt.Read(**where).value_in(text.encode(encoding))


@pytest.mark.parametrize(
    ("rest", "value"),
    [
        (" 0.1234E 03", 123.4), (" -.1234D-03 m", -1.234e-4), (" 0.1234+105", 1.234e104), (" 4.7k", 4700),
        (" 2.2u, next", 2.2e-6), ("3Meg", 3e6), (" 1.5.", 1.5), (" 5.", 5), (" 1.5,b=2", 1.5),
        (" 1.5)", 1.5), (' "1.5"', 1.5), (" 1.500-2.500", 1.5), (" −1.5 °C", -1.5), (" 1.5 100", 1.5),
        ("\n\n    1.5\n\n", 1.5), (" 2.5e-03 at=  1e-3", 2.5e-3), (" 12 mm x 10 mm", 12), (" 1.5; 2", 1.5),
    ],
)  # fmt: skip
def test_a_token_with_one_meaning_is_read(rest, value):
    assert read(f"Solver 2.1\npeak ={rest}\n", after="peak =") == value


@pytest.mark.parametrize(
    "rest",
    [
        "-1.#IND00", "1.#INF", "1.234,5", "1,234.5", "1,5", "1 234.5", "5m", "12mm", "45%", "1.5e",
        "1.5 E+03", "1.5 x 10^3", "1/3", "12:30", "1_000", "1.2.3", "*****", "1.000100.000", "10-20", "<0.1",
        "1.5e+", "0x1p3", "\n12 warnings", "\n12", "\n   12 warnings", "",
    ],
)  # fmt: skip
def test_any_other_fails_with_its_line(rest):
    with pytest.raises(Unreadable, match="not a number") as refusal:
        read(f"Solver 2.1\npeak = {rest}\n", after="peak =")
    assert f"peak = {rest}".partition("\n")[0].strip() in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "where"),
    [
        ("T12 = 5", {"after": "T1"}),
        ("x1 = 5", {"after": "x"}),
        ("u = 1.5e-3", {"pattern": r"u = ([\d.]+)"}),
        ("u = 1.5", {"pattern": r"u = (\d+)"}),
        ("u = 4.7k", {"pattern": r"u = ([\d.]+)"}),
        ("u = -1.5", {"pattern": r"([\d.]+)"}),
        ("1_000", {}),
    ],
)
def test_part_of_a_label_or_of_a_number_is_no_value(text, where):
    with pytest.raises(Unreadable):
        read(text, **where)


def test_a_pattern_takes_a_number_off_its_unit_and_a_heading_has_its_value_below():
    assert read("sag = 12mm", pattern=r"sag = (\S+)mm") == read("SAG\n12\n", after="SAG") == 12
    assert np.isnan(read("sag = -nan", after="sag"))


def fortran(value, letter, plus):
    """The format E12.4, and the value that it shows."""
    digits, exponent = f"{abs(value):.3e}".replace(".", "").split("e")
    mantissa, power = f"{'-' * (value < 0)}0.{digits}", int(exponent) + 1
    written = f"{power:+04d}" if abs(power) > 99 else letter + f"{power:+03d}".replace("+", plus)
    return mantissa + written, float(f"{mantissa}e{power}")


def as_c(value, form):
    return (text := form % value), float(text)


def as_spice(value, suffix):
    return f"{value:.3f}{suffix[0]}", float(f"{value:.3f}e{suffix[1]}")


ANY = st.builds(lambda x, power: x * 10.0**power, st.floats(-9, 9, width=32), st.integers(-200, 200))
WRITTEN = st.one_of(
    st.builds(fortran, ANY, st.sampled_from("ED"), st.sampled_from("+ ")),
    st.builds(as_c, ANY, st.sampled_from(["%e", "%g", "%+.17g", "%#.3G", "%.0e"])),
    st.builds(as_c, st.floats(-1e9, 1e9), st.sampled_from(["%f", "%.3f", "%#.0f", "%012.2f", "%d"])),
    st.builds(as_spice, st.floats(-999, 999), st.sampled_from([("k", 3), ("Meg", 6), ("u", -6), ("p", -12)])),
)


@settings(max_examples=200)
@given(st.lists(WRITTEN, min_size=2, max_size=4), st.sampled_from(["  ", "\t", ", ", ";"]))
def test_numbers_of_fortran_c_and_spice_come_back_exactly(written, gap):
    texts, values = map(list, zip(*written, strict=True))
    assert (
        read(f"peak = {texts[0]} V\n", after="peak") == read(f"<{texts[0]}>", pattern="<(.*)>") == values[0]
    )
    assert read("\n".join(texts)).tolist() == values
    rows = "".join(f"{j}.5{gap}{text}\n" for j, text in enumerate(texts))
    assert read(rows, column=2).tolist() == values


@settings(max_examples=200)
@given(st.lists(st.tuples(*[st.floats(-2e3, 2e4)] * 3), min_size=2, max_size=4), st.integers(1, 3))
def test_fixed_fields_that_touch_or_overflow_are_read_rightly_or_refused(rows, column):
    def field(value):
        return text if len(text := f"{value:8.3f}") == 8 else "*" * 8

    rows = [(1.0, 2.0, 3.0), *rows]
    for ordered in (rows, rows[::-1]):
        try:
            found = read("".join("".join(map(field, row)) + "\n" for row in ordered), column=column)
        except Unreadable:
            assert any(field(x)[0] not in " -" for row in rows for x in row)
        else:
            assert found.tolist() == [float(field(row[column - 1])) for row in ordered]


@pytest.mark.parametrize(
    ("text", "where", "values"),
    [
        ("1 0,5\n2 0,7\n", {"column": 2}, [0.5, 0.7]),
        ("1;0,5\n2;0,7\n", {"column": 2}, [0.5, 0.7]),
        ("1,5\n2,7\n", {"column": 2}, [5, 7]),
        ("1,,5\n2,3,7\n", {"column": 3}, [5, 7]),
        ("1.0E+00-2.0E+00\n2.000-10.700\n", {"column": 2}, [-2, -10.7]),
        ("Run 2 of 3\n*****\nt y\n---\n1 5\nslow: 3 tries\n2 7\n*****\n12 warnings\n", {"column": 2}, [5, 7]),
        ("1 5\n2 NaN\n3 Infinity\n", {"column": 2}, [5, np.nan, np.nan]),
        ("t y\n1 5\n2 7\n", {"column": "y", "row": 0}, 5),
        ("y over t\n\nt y\n1 5\n\nWarning: it is slow\n2 7\n\nDone in 3 s\n", {"column": "y"}, [5, 7]),
        ("t y\n1 5\n\nt z\n1 6\n\nt y\n2 7\n", {"column": "y"}, [5, 7]),
        ("t y\n1 5\n2 7\n\nFinal 3\n", {"column": "y"}, [5, 7]),
        ("1 5\n2 7\n\n12 warnings\n", {"column": 2}, [5, 7]),
        ("part,y\nlid,5\nbase,7\n", {"column": "y"}, [5, 7]),
        ("part,kind,y\nlid,a,5\nbase,b,7\n", {"column": "y"}, [5, 7]),
        ("A\nt y\n1 5\n\nB\nt y\n1 7\n", {"column": "y", "after": "A"}, [5]),
        ("t y\n1 0.5D+01\n2 0.7E 01\n", {"column": "y"}, [5, 7]),
        ("# Time forces\n1\t((1 2 3) (4 5 6))\n2\t((1 2 3) (4 7 6))\n", {"column": 6}, [5, 7]),
        ("# CofR : (0 0 0)\n#\n# Time\tf_x f_y f_z\n1\t(1 5 3)\n2\t(1 7 3)\n", {"column": "f_y"}, [5, 7]),
        ("# Time  \t(f_x f_y f_z)\n1\t(1 5 3)\n2\t(1 7 3)\n", {"column": "f_y"}, [5, 7]),
    ],
)
def test_a_column_is_read_whole(text, where, values):
    np.testing.assert_array_equal(read(text, **where), values)


@pytest.mark.parametrize("column", [2, "y"])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    "row", ["2 ******", "***** *****", "2 -1.#IND00", "2.000100.700", "2", "2 5 6", "2 1.2.3"]
)
def test_a_spoilt_row_is_never_skipped(row, place, column):
    rows = ["1 0.5", "3 0.9"]
    rows.insert(place, row)
    with pytest.raises(Unreadable):
        read("\n".join(["t y", *rows]), column=column)


@pytest.mark.parametrize(
    ("text", "where", "cause"),
    [
        ("1 5\n2 failed\n3 7\n", {"column": 2}, '"2 failed"'),
        ("1 5\n2 7\n3 diverged\n", {"column": 2, "row": -1}, '"3 diverged"'),
        ("0,5\n0,7\n", {"column": 1}, "one number or two"),
        ("1 5\n2 7\n", {"column": 2, "row": 2}, "no row 2"),
        ("# Time U p\n1 (1 2 3) 5\n2 (1 2 3) 7\n", {"column": "p"}, "cannot be read"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(text, where, cause):
    with pytest.raises(Unreadable, match=cause):
        read(text, **where)


@pytest.mark.parametrize(
    "where", [{"row": 1}, {"column": 1, "row": 1.0}, {"column": 2, "index": 1, "row": 0}]
)
def test_a_row_needs_a_column_and_makes_no_series(where):
    with pytest.raises(dt.InputError, match="row"):
        dt.Read(**where)


def test_the_dated_and_short_rows_of_energyplus():
    air, day = "ZONE ONE:Zone Air Temperature [C](Hourly)", "Electricity:Facility [J](Daily)"
    text = f"Date/Time,{air},{day} \n 01/21  23:00:00,19.5\n"
    text += " 01/21  24:00:00,19.25,7.5E+06\n 01/22  01:00:00,19\n"
    hours = {(20 * 24 + hour) * 3600: value for hour, value in ((23, 19.5), (24, 19.25), (25, 19))}
    assert (
        read(text, column=air, index="Date/Time").to_dict()
        == read(text, column=2, index=1).to_dict()
        == hours
    )
    for column in (day, 3):
        np.testing.assert_array_equal(read(text, column=column), [np.nan, 7.5e6, np.nan])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
def test_a_header_in_any_usual_encoding(encoding):
    assert read("t;T [°C]\r\n1;20,5\r\n", encoding, column="T [°C]").tolist() == [20.5]
    assert read("Größe = 2", encoding, after="Größe") == 2


def test_a_line_of_timing_under_a_table_is_never_its_last_row():
    printout = b"step drag\n1 0.9\n2 0.4\nElapsed 3.2\n"
    with pytest.raises(Unreadable, match=r"Elapsed 3\.2.*by its number"):
        dt.Read(column="drag", row=-1).value_in(printout)
    assert dt.Read(column=2, row=-1).value_in(printout) == 0.4
