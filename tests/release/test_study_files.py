"""The study files of a release still run, and find the journals that they left. See `saved/studies`."""

import io
import json
import os
import shutil
import sys
from contextlib import redirect_stdout

import pandas as pd
import pytest

import dcto_torch as dt
from dcto_torch.cli import main
from tests.release import cases
from tests.release.archives import SAVED, folder_of, record

needs_a_shell = pytest.mark.skipif(os.name != "posix", reason="the program is a shell script")


def printed(*arguments):
    with redirect_stdout(io.StringIO()) as output:
        assert main([str(each) for each in arguments]) == 0
    return output.getvalue()


def answer(*arguments):
    return json.loads(printed(*arguments, "--json"))


def copy_studies(source, folder):
    """Also writes `model`, the program that runs model.py with this interpreter."""
    shutil.copytree(source, folder, dirs_exist_ok=True)
    (folder / "model").write_text(f'#!/bin/sh\nexec "{sys.executable}" -S model.py "$@"\n')
    (folder / "model").chmod(0o755)
    return folder


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(copy_studies(SAVED / "studies", tmp_path))
    return tmp_path


def written(folder):
    return {path.name for path in folder.iterdir()}


def runs_made(folder):
    log = folder / "calls.log"
    return len(log.read_text().split()) if log.exists() else 0


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
def test_a_study_with_no_goals_is_calibrated(folder, no_report):
    said = answer("run", "calibration.toml")
    assert said["kind"] == "calibration"
    assert said["summary"]["softness"]["mean"] == pytest.approx(cases.SOFTNESS, abs=0.1)
    assert {"emulator_sd[sag]", "discrepancy_sd[sag]"} <= set(said["summary"])
    assert not {"noise_sd[sag]", "discrepancy_lengthscale[sag, load]"} & set(said["summary"])
    assert written(folder / "calibration-results") >= {"result.dcto", "summary.csv", "draws.csv"}
    assert dt.load(folder / "calibration-results" / "result.dcto").seed == 5


def test_the_study_that_init_wrote_still_runs(folder, no_report):
    edit(folder / "guessed.toml", "seed = 0", "seed = 0\ness = 10\ndiscrepancy = false")
    assert answer("run", "guessed.toml")["summary"]["softness"]["mean"] == pytest.approx(1.2, abs=0.05)


def test_a_study_of_series_is_calibrated(no_report):
    summary = answer("run", "series.toml")["summary"]
    assert summary["rate"]["mean"] == pytest.approx(cases.RATE, abs=0.02)
    assert "noise_memory[y]" in summary


@pytest.mark.slow
def test_a_study_with_goals_gives_a_design_that_predict_can_use(folder, no_report):
    said = answer("run", "design.toml", "--out", "out")
    assert said["kind"] == "design"
    assert said["recommended"]["depth"] == pytest.approx(1.5, abs=0.05)
    assert said["expected"]["sag"]["mean"] == pytest.approx(0.4, abs=0.02)
    tables = {f"{name}.csv" for name in ("summary", "recommended", "expected", "draws")}
    assert written(folder / "out") >= tables
    assert pd.read_csv(folder / "out" / "recommended.csv").depth[0] == pytest.approx(
        said["recommended"]["depth"]
    )
    assert pd.read_csv(folder / "out" / "expected.csv").output.tolist() == ["sag"]
    assert pd.read_csv(folder / "out" / "summary.csv").parameter.tolist() == list(said["summary"])

    assert main(["predict", "out", "points.csv"]) == 2
    table = pd.read_csv(io.StringIO(printed("predict", "out", "points.csv", "--simulator", "model.py:sag")))
    assert table.sag_mean.tolist() == pytest.approx(
        cases.sag(table.load, table.depth, 1.2).tolist(), abs=0.03
    )


def test_listed_values_constraints_and_limits_are_kept(no_report):
    best = answer("run", "listed.toml")["recommended"]
    assert best == pytest.approx({"depth": 1.75, "width": 1.5, "ribs": 1}, abs=0.02)


def test_a_sweep_gives_a_front(folder, no_report):
    said = answer("run", "pareto.toml")
    assert said["kind"] == "pareto"
    assert [row["mass_mean"] for row in said["front"]] == pytest.approx([2.6, 3.4], abs=0.02)
    assert pd.read_csv(folder / "pareto-results" / "front.csv").mass_level.tolist() == [2.6, 3.4]


def test_a_function_study_finds_the_journal_that_the_release_named(folder):
    asked = pd.read_csv(io.StringIO(printed("next", "function.toml", "-n", 2)))
    assert runs_made(folder) == 0
    assert (list(asked), len(asked)) == (["load", "depth"], 2)
    assert asked.depth.between(1.1, 2).all()


@needs_a_shell
def test_a_program_study_finds_the_journal_that_the_release_named(folder):
    (asked,) = answer("next", "program.toml", "--rule", "optimum")["experiments"]
    assert runs_made(folder) == 0
    assert set(asked) == {"load", "softness"}


@needs_a_shell
@pytest.mark.parametrize("form", ["json", "numbers"])
def test_a_program_is_run_and_its_output_read(folder, form, no_report):
    edit(folder / "program.toml", '"json"', f'"{form}"')
    edit(folder / "program.toml", '[goals]\nsag = "maximize"', 'journal = "new.jsonl"')
    # The changelog's upgrade step for several workers.
    assert main(["run", "program.toml"]) == 2
    edit(folder / "program.toml", "workers = 2", "workers = 1")
    printed("run", "program.toml")
    runs = pd.read_csv(folder / "program-results" / "simulator-runs.csv")
    assert len(runs) == runs_made(folder) == 6
    assert runs.sag.tolist() == pytest.approx((runs.load * runs.softness).tolist())


@pytest.mark.slow
@needs_a_shell
@pytest.mark.parametrize("resumed", [True, False])
def test_an_inversion_matches_the_series(folder, resumed, request):
    if not resumed:
        (folder / "inversion.jsonl").unlink()
        request.getfixturevalue("no_report")
    said = answer("run", "inversion.toml")
    assert (said["kind"], runs_made(folder) == 0) == ("inversion", resumed)
    assert said["best"] == pytest.approx(cases.TANK_TRUTH, rel=1e-2)
    assert {"rmse", "summary", "findings", "files"} <= set(said)
    files = {"result.dcto", "summary.csv", "simulator-runs.csv", *["report.html"] * resumed}
    assert written(folder / "inversion-results") >= files


@pytest.mark.parametrize("of", ["reality", "simulator", "discrepancy", "measurement"])
def test_predict_repeats_what_a_released_archive_gave(folder, of):
    shutil.copy(folder_of(1) / "modular.dcto", folder)
    pd.DataFrame({"load": [0.6], "depth": [1.7]}).to_excel(
        "points.xlsx", sheet_name="At", index=False, startcol=2
    )
    arguments = ["modular.dcto", "points.xlsx", "--sheet", "At", "--cells", "C1:D2", "--of", of]
    said = answer("predict", *arguments, "--level", 0.5)
    (row,), then = said["predictions"], record(folder_of(1))["modular"]["predict"][of]["cells"]
    assert [row["sag_mean"], row["sag_sd"]] == pytest.approx(
        [then["sag_mean"][0], then["sag_sd"][0]], abs=1e-5
    )
    assert then["sag_lower"][0] < row["sag_lower"] < row["sag_upper"] < then["sag_upper"][0]
    assert (row["load"], row["depth"], said["findings"]) == (0.6, 1.7, [])
