"""The manual's circuit, through ngspice."""

import shutil

import pandas as pd

from tests.cli.test_real_simulators import EXAMPLE, needs


@needs("ngspice")
def test_the_worked_example_finds_the_circuits_parts_and_its_resistor(dcto):
    for name in ("study.toml", "filter.cir", "response.csv"):
        shutil.copy(EXAMPLE / name, name)
    assert "deck.cir: R1 in a 340.8" in dcto("check", "study.toml").out
    result = dcto("run", "study.toml", "--json").data
    assert len(pd.read_csv("study-results/simulator-runs.csv")) < 120 * 31
    for name, true in (("inductance", 0.011), ("capacitance", 230e-9)):
        low, high = (result["summary"][name][end] for end in ("q05", "q95"))
        assert low < true < high < low + 0.2 * true and abs(result["summary"][name]["mean"] / true - 1) < 0.05
    # By the transfer function of the circuit that was measured, the least resistor is 227.
    assert 226 < result["recommended"]["resistor"] < 235 and result["findings"] == []
