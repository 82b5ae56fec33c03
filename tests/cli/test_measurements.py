"""Counts, signals, errors in settings and random simulators, in a study file."""

from pathlib import Path

import pytest

from dcto_torch.cli.problem import build_problem, read_tables
from dcto_torch.cli.study.file import read_study
from dcto_torch.problem.problem import specification_of

ROWS = "time,power,n,y\n1,0,9,0\n2,1,9,\n3,1,8,3\n4,0,9,4\n"
HEAD = 'format = 1\nmeasurements = "rows.csv"\noutputs = ["y"]\ncalibration = ["k"]\ndiscrepancy = false\n'
CURVE = '[ranges]\nk = [0, 0.4]\n[simulator]\nfunction = "model.py:share"\ncurve = true\n'


def write(study):
    Path("rows.csv").write_text(ROWS)
    Path("model.py").write_text("def share(time, power, k):\n    return k * power.cumsum()\n")
    Path("runs.csv").write_text(
        "time,k,y\n" + "".join(f"{t},{k},{t * k}\n" for t in (1, 4) for k in (1, 2, 3))
    )
    Path("study.toml").write_text(HEAD + study)


def test_binomial_counts_under_a_signal_are_calibrated_and_predicted(dcto, no_report):
    write(f'series = "time"\nsignals = ["power"]\ness = 100\n{CURVE}[noise]\ncounts = true\ntrials = "n"\n')
    assert dcto("run", "study.toml", "--json").data["summary"]["k"]["mean"] == pytest.approx(8 / 38, abs=0.02)
    (saved,) = Path("study-results").glob("*.dcto")
    rows = dcto(
        "predict", saved, "rows.csv", "--of", "measurement", "--simulator", "model.py:share", "--json"
    ).data["predictions"]
    assert rows[0]["y_upper"] == 0 and rows[3]["y_upper"] in (6, 7, 8)


def test_an_error_in_a_control_and_a_random_simulator_are_stated(dcto):
    write(
        'controls = ["time"]\nruns = "runs.csv"\nnoise_sd = { time = 0.1, y = 0.2 }\n'
        "[emulator]\nstochastic = true\n"
    )
    study = read_study(Path("study.toml"))
    spec = specification_of(build_problem(study, read_tables(study), None))
    assert spec.site_errors == {"time": 0.1} and spec.is_stochastic
