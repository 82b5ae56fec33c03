from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.tables.units import units_differ

# Each line spells one unit, and no two lines the same one.
SPELLINGS = [
    "[kg]|kg|Kg|KG|kilograms|(kg)|kgs|Kilogram",
    "lb|lbs|LB|pounds|lbm",
    "g|gm|grams",
    "°C|degC|deg C|ºC|℃|C|Celsius|degrees Celsius|° C|[°c]",
    "°F|degF|F",
    "K|kelvin|°K",
    "N/mm^2|N/mm²|MPa|N/mm2|N mm-2|MPA|Mpa|N·mm⁻²|MN/m**2",
    "mPa",
    "kPa|KPa|KPA|kN/m2",
    "psi|PSI|lbf/in^2|lb/in2",
    "s|sec|secs|seconds|Sec",
    "ms|msec|milliseconds",
    "h|hr|hours|hrs",
    "min|mins|minutes",
    "um|µm|μm|micron|micrometres",
    "mm|Mm|millimetres|millimeter",
    "m|metres|meter",
    "in|inch|inches",
    "m/s|m s-1|m.s-1|m*s^-1|m/sec|metres/second",
    "km/h|km/hr",
    "N m|Nm|N·m|N-m|N.m",
    "kNm|kN m",
    "Pa s|Pa.s|Pas",
    "W/(m K)|W/mK|W/m/K|W/m K|W/(m·°C)|W m-1 K-1",
    "Hz|hz|hertz",
    "rad/s",
    "rpm|RPM|1/min|min-1",
    "%|percent|[%]|pct",
    "[-]|1|mm/mm|m/m",
    "°|deg|degrees",
    "mg/L|mg/l|g/m3",
    "USD|$",
    "EUR|€",
]


@pytest.mark.parametrize("spellings", SPELLINGS)
def test_spellings_of_one_unit_agree(spellings):
    assert [pair for pair in combinations(spellings.split("|"), 2) if units_differ(*pair)] == []


def test_different_units_differ():
    first = [line.split("|")[0] for line in SPELLINGS]
    assert [pair for pair in combinations(first, 2) if not units_differ(*pair)] == []


@pytest.mark.parametrize("spellings", SPELLINGS)
def test_every_spelling_is_recognised(spellings):
    assert [each for each in spellings.split("|") if not units_differ(each, "mol/A")] == []


@pytest.mark.parametrize(
    "pair",
    ["MM|mm", "S|s", "mpa|MPa", "Hz|1/s", "rad/s|1/s", "pcs|count", "a.u.|count", "psia|psi", "wt%|%", "|kg"],
)
def test_what_may_be_one_unit_is_not_refused(pair):
    assert not units_differ(*pair.split("|"))


@given(st.text(alphabet="mkgsN/*^-()[]. 12°%", max_size=8))
def test_any_text_can_be_compared(text):
    assert units_differ(text, "kg") == units_differ("kg", text)


@pytest.fixture
def problem(tmp_path):
    def stated(runs, measured, mass="mass", outputs=("sag", "tilt")):
        rows = "".join(f"{m},{m * k},{m + k},{k}\n" for m in (1, 2, 3) for k in (1, 2))
        header, *units = runs.split("\n")
        (tmp_path / "r.csv").write_text("\n".join([f"{header},k", *(f"{each}," for each in units), rows]))
        (tmp_path / "m.csv").write_text(f"{measured}\n1,1.5,2.5\n2,3,3.5\n")
        tables = {"runs": tmp_path / "r.csv", "measurements": tmp_path / "m.csv"}
        return dt.Problem(controls=[mass], calibration=["k"], outputs=list(outputs), **tables)

    return stated


FORMS = ["mass,sag,tilt\n{},mm,deg", "mass,sag,tilt\n[{}],,", "mass [{}],sag,tilt", "Mass ({}),sag,tilt"]


@pytest.mark.parametrize("runs", FORMS)
@pytest.mark.parametrize("measured", FORMS)
def test_two_tables_are_held_to_one_unit_wherever_they_state_it(problem, runs, measured):
    assert problem(runs.format("kg"), measured.format("kilograms")).measurements["mass"].tolist() == [1, 2]
    with pytest.raises(dt.InputError, match=r'"mass" is in .?kg.? in r\.csv, but in .?lb.? in m\.csv'):
        problem(runs.format("kg"), measured.format("lb"))


def test_a_name_may_include_its_unit(problem):
    names = {"mass": "mass [kg]", "outputs": ["sag [mm]", "tilt"]}
    same = problem("mass [kg],sag [mm],tilt", "mass (Kg),sag (millimetres),tilt", **names)
    assert same.measurements["sag [mm]"].tolist() == [1.5, 3]
    with pytest.raises(dt.InputError, match=r'"sag" is in \[mm\].*\[in\]'):
        problem("mass [kg],sag [mm],tilt", "mass [kg],sag [in],tilt", **names)


def test_brackets_that_tell_two_outputs_apart_are_no_clash_of_units(problem):
    stated = problem("mass,sag (A),sag (B)", "mass,sag (A),other", outputs=["sag (A)", "sag (B)"])
    assert stated.measurements["sag (B)"].isna().all()
