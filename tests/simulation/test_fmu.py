"""Units that are built here from unit.c."""

import inspect
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc"
)

FAULTS = ["none", "ends", "discards", "errs", "crashes", "hangs"]
ITEMS = "".join(f'<Item name="{name}" value="{value}"/>' for value, name in enumerate(FAULTS))
PARAMETER = 'causality="parameter" variability="fixed"'
VERSION_2 = f"""<fmiModelDescription fmiVersion="2.0" modelName="unit" guid="1">
<CoSimulation modelIdentifier="unit" canHandleVariableCommunicationStepSize="true"/>
<TypeDefinitions><SimpleType name="Fault"><Enumeration>{ITEMS}</Enumeration></SimpleType></TypeDefinitions>
<DefaultExperiment startTime="2" stepSize="0.0005"/><ModelVariables>
<ScalarVariable name="rate" valueReference="0" {PARAMETER}><Real start="1" min="0" max="2000"/>
</ScalarVariable>
<ScalarVariable name="fault" valueReference="0" {PARAMETER}><Enumeration declaredType="Fault" start="0"/>
</ScalarVariable><ScalarVariable name="y" valueReference="1" causality="output"><Real/></ScalarVariable>
</ModelVariables><ModelStructure/></fmiModelDescription>"""
VERSION_3 = f"""<fmiModelDescription fmiVersion="3.0" modelName="unit" instantiationToken="1">
<CoSimulation modelIdentifier="unit" fixedInternalStepSize="0.25"/><ModelVariables>
<Float64 name="rate" valueReference="0" {PARAMETER} start="1 2"><Dimension start="2"/></Float64>
<Float64 name="y" valueReference="1" causality="output"><Dimension start="2"/></Float64>
</ModelVariables><ModelStructure/></fmiModelDescription>"""


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    folder = tmp_path_factory.mktemp("units")
    source = Path(__file__).with_name("unit.c").read_text()
    # The standard's other functions must exist, and need only succeed.
    bindings = inspect.getsource(fmpy.fmi2) + inspect.getsource(fmpy.fmi3)
    others = set(re.findall(r"\bfmi[23][A-Z]\w+", bindings)) - set(re.findall(r"\w+", source))
    (folder / "unit.c").write_text(source + "".join(f"int {name}() {{ return 0; }}\n" for name in others))
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "unit.so", "unit.c"], check=True, cwd=folder)
    for name, text, platform in (
        ("two", VERSION_2, fmpy.platform),
        ("three", VERSION_3, fmpy.platform_tuple),
        ("driven", VERSION_2.replace(PARAMETER, 'causality="input"', 1), fmpy.platform),
    ):
        with zipfile.ZipFile(folder / f"{name}.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", text)
            archive.write(folder / "unit.so", f"binaries/{platform}/unit.so")
    return folder / "two.fmu", folder / "three.fmu", folder / "driven.fmu"


def test_step_says_what_is_recorded_and_never_lengthens_the_solvers_step(units):
    slow = pickle.loads(pickle.dumps(dt.FMU(units[0], "y", stop_time=4.25, step=1)))(rate=1.0)["y"]
    assert slow.index.tolist() == [2, 3, 4, 4.25]
    np.testing.assert_allclose(slow, np.exp(2 - slow.index), rtol=1e-3)
    stiff = dt.FMU(units[0], "y", stop_time=6)(rate=1500.0)["y"]
    assert len(stiff) == 1001 and stiff.between(0, 1).all()


def test_a_run_that_goes_wrong_fails_with_its_reason_and_leaves_nothing(units, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    runs = dt.simulate(dt.FMU(units[0], "y", stop_time=4, step=1), {"fault": dt.Choice(FAULTS[:-1])}, 5)
    reasons = runs.groupby("fault").failure.first()
    assert reasons["none"] == "" and runs.y.notna().tolist() == (runs.fault == "none").tolist()
    assert all("stopped at time 3" in reasons[name] for name in ("ends", "discards"))
    assert "the pump ran dry" in reasons["errs"] and "signal" in reasons["crashes"]
    assert not list(tmp_path.iterdir()) and capfd.readouterr().out == ""


def test_a_run_that_hangs_does_not_hold_up_the_next(units, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    unit = dt.FMU(units[0], "y", stop_time=4, step=1)
    with pytest.raises(dt.InputError, match="time limit"):
        dt.simulate(unit, {"fault": dt.Choice(["hangs"])}, 1, timeout=1)
    assert len(unit(fault="none")) == 3 and not list(tmp_path.iterdir())


def test_the_elements_of_an_array_go_by_their_numbers(units):
    both = dt.FMU(units[1], "y", stop_time=1, step=0.5)(**{"rate[1]": 3.0})
    assert both.to_dict("list") == {"y[1]": [1, 0.25**2, 0.25**4], "y[2]": [1, 0.5**2, 0.5**4]}
    assert list(dt.FMU(units[1], "y[2]", stop_time=1.1)()["y[2]"]) == [0.5**n for n in range(5)]


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"rate": (-1, 1)}, "allows 0 to 2000"),
        ({"fault": dt.Choice(["nnoe"])}, "Choice of none, ends"),
        ({"fault": 9}, "Choice of none, ends"),
        ({"rate": dt.Choice(["fast"])}, "of type Real"),
        ({"y": 1}, "not a parameter"),
    ],
)
def test_a_value_that_the_unit_cannot_take_is_refused_before_any_run(units, variables, cause):
    with pytest.raises(dt.InputError, match=f'^"[a-z]+" .*{cause}'):
        dt.simulate(dt.FMU(units[0], "y", stop_time=4), variables, 4)


def test_the_stop_time_must_follow_the_units_start_time(units):
    with pytest.raises(dt.InputError, match="starts at 2"):
        dt.FMU(units[0], "y", stop_time=1)


def test_signals_are_its_inputs(units):
    record = pd.DataFrame({"hour": [2.0, 3.0, 4.0], "rate": [0.0, 0.0, 2.0]})
    driven = dt.FMU(units[2], "y", stop_time=4, step=1).driven(record)
    np.testing.assert_allclose(driven()["y"], [1, 1, np.exp(-1)], rtol=2e-3)
    with pytest.raises(dt.InputError, match="not an input of two"):
        dt.FMU(units[0], "y", stop_time=4).driven(record).require_runnable([{}], here=True)
