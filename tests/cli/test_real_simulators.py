"""From a study file alone, with ngspice, CalculiX and an FMU."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt

EXAMPLE = Path(__file__).parents[2] / "examples" / "filter"
CANTILEVER = """*NODE, NSET=ALL
{nodes}
*ELEMENT, TYPE=B32R, ELSET=BEAM
{elements}
*NSET, NSET=TIP
21
*MATERIAL, NAME=METAL
*ELASTIC
{{modulus:12.3f}}, 0.3
*BEAM SECTION, ELSET=BEAM, MATERIAL=METAL, SECTION=RECT
10., {{depth:10.5f}}
0., 0., 1.
*BOUNDARY
1, 1, 6
*STEP
*STATIC
*CLOAD
21, 2, 20.
*NODE PRINT, NSET=TIP
U
*END STEP
"""
BEAM = """
format = 1
measurements = "sag.csv"
calibration = ["modulus"]
design = ["depth"]
outputs = ["sag"]
noise = { sd = 0.005, gauge = true }
discrepancy = false
ess = 50
ranges = { modulus = [50e3, 90e3], depth = [8, 14] }
goals = { depth = "minimize", sag = { below = 5 } }

[simulator]
program = ["ccx", "-i", "beam"]
templates = { "beam.inp" = "beam.tpl" }
outputs.sag = { file = "beam.dat", after = "displacements", column = 3 }
count = 20
workers = 4
"""
TANK = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class Tank(Fmi2Slave):
    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.loss, self.power, self.warmth = 1.0, 1.0, 0.0
        for name in ("loss", "power"):
            self.register_variable(Real(name, causality=Fmi2Causality.parameter,
            variability=Fmi2Variability.fixed))
        self.register_variable(Real("warmth", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        self.warmth += (self.power / self.loss - self.warmth) * (1 - 2.718281828459045 ** (-self.loss * step))
        return True
"""
HEATING = """
format = 1
measurements = "warmth.csv"
series = "minute"
calibration = ["loss"]
design = ["power"]
outputs = ["warmth"]
noise = { sd = 0.01 }
discrepancy = false
ess = 50
ranges = { loss = [0.3, 0.8], power = [2, 8] }
goals.warmth = { target = 10, at = { minute = 4 } }

[simulator]
fmu = "Tank.fmu"
stop_time = 4
step = 0.5
count = 20
workers = 4
"""


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def run_by_four_and_by_one(dcto, monkeypatch):
    """The result, once the runs of four workers are seen to be those of one."""
    result = dcto("run", "study.toml", "--json").data
    Path("alone.toml").write_text(Path("study.toml").read_text().replace("workers = 4", "workers = 1"))
    seen = []
    monkeypatch.setattr(
        "dcto_torch.cli.problem.build_problem", lambda *given: sys.exit(seen.append(given[2]))
    )
    dcto("run", "alone.toml")
    together = pd.read_csv("study-results/simulator-runs.csv", float_precision="round_trip")
    np.testing.assert_array_equal(together.iloc[:, :-1], seen[0].iloc[:, :-1])
    return result


@pytest.mark.slow
@needs("ccx")
def test_a_finite_element_deck_agrees_with_beam_theory(dcto, no_report, monkeypatch):
    nodes = "\n".join(f"{j + 1}, {20 * j}., 0., 0." for j in range(21))
    elements = "\n".join(f"{j + 1}, {2 * j + 1}, {2 * j + 2}, {2 * j + 3}" for j in range(10))
    Path("beam.tpl").write_text(CANTILEVER.format(nodes=nodes, elements=elements))
    depths, stiffness = np.array([9, 11, 13]), 70e3 * 10 / 12
    pd.DataFrame({"depth": depths, "sag": 20 * 400**3 / 3 / stiffness / depths**3}).to_csv(
        "sag.csv", index=False
    )
    Path("study.toml").write_text(BEAM)
    result = run_by_four_and_by_one(dcto, monkeypatch)
    assert result["summary"]["modulus"]["mean"] == pytest.approx(70e3, rel=0.02)
    assert result["recommended"]["depth"] == pytest.approx(
        (20 * 400**3 / 3 / stiffness / 5) ** (1 / 3), rel=0.01
    )


@needs("ccx")
def test_calculix_reads_each_small_value_as_it_is_recorded(tmp_path):
    nodes = "\n".join(f"{j + 1}, {20 * j}., 0., 0." for j in range(21))
    elements = "\n".join(f"{j + 1}, {2 * j + 1}, {2 * j + 2}, {2 * j + 3}" for j in range(10))
    deck = CANTILEVER.format(nodes=nodes, elements=elements).replace("21, 2, 20.", "21, 2, {load}")
    (tmp_path / "beam.tpl").write_text(deck)
    sag = dt.Read("beam.dat", after="displacements", column=3, row=-1)
    beam = dt.Program(["ccx", "-i", "beam"], {"beam.inp": tmp_path / "beam.tpl"}, outputs={"sag": sag})
    runs = dt.simulate(beam, {"load": (-2.4e-5, -1e-5), "modulus": 7e4, "depth": 10}, 13)
    np.testing.assert_allclose(runs.sag, runs.load * 400**3 / 3 / (7e4 * 1e4 / 12), rtol=0.02)


def spice(tmp_path, commands, outputs, **more):
    circuit = "rc\nV1 in 0 DC 0 AC 1 PULSE(0 1 0 1n 1n 1 2)\nR1 in out {r}\nC1 out 0 1u\n"
    (tmp_path / "rc.tpl").write_text(f"{circuit}{commands}\n.end\n")
    templates = {"rc.cir": tmp_path / "rc.tpl"}
    return dt.Program(["ngspice", "-b", "rc.cir"], templates, outputs=outputs, folder=tmp_path, **more)


@needs("ngspice")
@pytest.mark.parametrize(
    "commands",
    [
        ".tran 10u 2m\n.print tran v(out) v(in) i(v1) v(in,out)",
        ".control\ntran 10u 2m\nprint v(out) v(in) i(v1) v(in)-v(out)\nquit\n.endc",
    ],
)
def test_a_table_of_ngspice_is_read_over_all_its_pages(tmp_path, commands):
    reads = {
        "charge": dt.Read(column="v(out)", index="time"),
        "drop": dt.Read(column="v(in)-v(out)", index="time"),
        "third": dt.Read(after="No. of Data Rows", column=3, index=2),
        "last": dt.Read(column="V(out)", row=-1),
    }
    got = spice(tmp_path, commands, reads)(r=1000.0)
    times = got["charge"].index
    assert len(times) > 200 and times[-1] == 2e-3 and times.is_monotonic_increasing
    np.testing.assert_allclose(got["charge"], 1 - np.exp(-times / 1e-3), atol=1e-3)
    np.testing.assert_allclose(got["drop"][20:], 1 - got["charge"][20:], atol=1e-5)
    assert got["third"].equals(got["charge"]) and got["last"] == got["charge"].iloc[-1]


@needs("ngspice")
def test_ngspice_that_gives_up_and_exits_with_zero_has_failed(tmp_path):
    commands = "V2 in 0 DC 2\n.control\ntran 10u 1m\necho peak = 0\nquit\n.endc"
    assert spice(tmp_path, commands, {"peak": dt.Read(after="peak =")})(r=1.0) == {"peak": 0}
    with pytest.raises(RuntimeError, match="aborted"):
        spice(tmp_path, commands, {"peak": dt.Read(after="peak =")}, fails_on="aborted")(r=1.0)


@pytest.mark.slow
def test_an_fmu_is_calibrated_and_designed(dcto, no_report, monkeypatch):
    pytest.importorskip("fmpy"), pytest.importorskip("pythonfmu")
    Path("tank.py").write_text(TANK)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "tank.py"], check=True)
    minutes = np.arange(1.0, 5)
    pd.DataFrame({"minute": minutes, "power": 4, "warmth": 8 * (1 - np.exp(-minutes / 2))}).to_csv(
        "warmth.csv", index=False
    )
    Path("study.toml").write_text(HEATING.replace("loss", "los"))
    assert 'Did you mean "loss"' in dcto("check", "study.toml").err
    Path("study.toml").write_text(HEATING)
    result = run_by_four_and_by_one(dcto, monkeypatch)
    assert result["summary"]["loss"]["mean"] == pytest.approx(0.5, abs=0.005)
    assert result["recommended"]["power"] == pytest.approx(5 / (1 - np.exp(-2)), rel=0.01)
