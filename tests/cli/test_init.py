import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dcto_torch.cli.problem import read_tables
from dcto_torch.cli.study.file import read_study

ROLES = {"controls": ["load", "depth"], "calibration": ["stiffness"], "outputs": ["sag"]}


def guessed(dcto, *files):
    return dcto("init", *files, "--json", "--force").data["roles"]


def test_init_says_what_it_guessed_and_writes_a_study_that_runs_from_anywhere(dcto, beam):
    outcome = dcto("init", "runs.csv", "measurements.csv", "--out", "studies/beam.toml")
    assert "stiffness  calibration  only the runs have it" in outcome.out
    study = read_study(Path("studies/beam.toml"))
    assert {role: study.given[role] for role in ROLES} == ROLES
    assert len(read_tables(study)["runs"]) == 30


def test_counters_notes_noise_and_a_second_output_are_told_apart(dcto, beam):
    runs, measured = beam
    runs = runs.assign(cost=runs.depth**2, solver="direct", version=3)
    runs.rename_axis("Run").to_csv("runs.csv", sep=";", decimal=",")
    measured.assign(Cost=1.0, sag_sd=0.005, rig=2).to_csv("measurements.csv", index=False)
    assert guessed(dcto, "runs.csv", "measurements.csv") == ROLES | {
        "outputs": ["sag", "cost"],
        "noise_sd": ["sag_sd"],
        "ignored": ["Run", "solver", "version", "rig"],
    }
    assert read_study(Path("study.toml")).given["noise_sd"] == {"sag": "sag_sd"}


def test_an_output_in_the_first_column_is_found(dcto, beam):
    beam[0][["sag", "load", "stiffness", "depth"]].to_csv("runs.csv", index=False)
    assert guessed(dcto, "runs.csv", "measurements.csv") == ROLES


@pytest.mark.parametrize("name", ["=1+1", 'a "b" \\ c', "温度", "x\nseed = 'y'", "{x}"])
def test_any_name_survives_the_study_file(dcto, beam, name):
    for frame, file in zip(beam, ["runs.csv", "measurements.csv"], strict=True):
        frame.rename(columns={"sag": name}).to_csv(file, index=False)
    guessed(dcto, "runs.csv", "measurements.csv")
    assert read_study(Path("study.toml")).given["outputs"] == [name]


def test_two_tables_on_one_sheet(dcto, beam):
    with pd.ExcelWriter("lab.xlsx") as book:
        beam[0].to_excel(book, index=False)
        beam[1].to_excel(book, index=False, startcol=5)
    assert (
        guessed(dcto, "lab.xlsx", "lab.xlsx", "--runs-cells", "A:D", "--measurements-cells", "F:H") == ROLES
    )
    assert len(read_tables(read_study(Path("study.toml")))["measurements"]) == 8


@pytest.mark.parametrize("options", [["--out", "study.toml"], ["--out", "runs.csv", "--force"]])
def test_init_replaces_neither_a_study_nor_data(dcto, beam, options):
    Path("study.toml").write_text("mine")
    before = Path(options[1]).read_text()
    assert dcto("init", "runs.csv", "measurements.csv", *options).status == 2
    assert Path(options[1]).read_text() == before


@pytest.mark.parametrize(
    ("files", "counts"),
    [
        (["vibration_runs", "vibration_measurements"], {"controls": 2, "calibration": 1, "outputs": 1}),
        (["aluminium_runs", "aluminium_measurements"], {"calibration": 11, "outputs": 12}),
        (["blade_runs"], {"design": 3, "outputs": 3}),
    ],
)
def test_real_files_are_guessed_well(dcto, shared_data, files, counts):
    roles = guessed(dcto, *(shared_data / f"{name}.csv" for name in files))
    assert {role: len(names) for role, names in roles.items()} == counts


def test_a_long_table_is_a_series_and_a_grid_is_not(dcto, beam):
    runs = pd.DataFrame({"rate": [0.1, 0.2, 0.3, 0.5]}).merge(pd.DataFrame({"hour": range(8)}), how="cross")
    runs["level"] = 10 - runs.rate * runs.hour
    for name, role in [("hour", "series"), ("load", "controls")]:
        table = runs.rename(columns={"hour": name})
        table.to_csv("runs.csv", index=False)
        table.drop(columns="rate").head(8).to_csv("measurements.csv", index=False)
        roles = guessed(dcto, "runs.csv", "measurements.csv")
        assert roles == {role: [name], "calibration": ["rate"], "outputs": ["level"]}


def test_swapped_files_and_an_output_under_two_names_are_doubted(dcto, beam):
    def doubts(*files):
        return " ".join(dcto("init", *files, "--json", "--force").data["doubts"])

    runs, measured = beam
    assert doubts("runs.csv", "measurements.csv") == ""
    assert "name it first" in doubts("measurements.csv", "runs.csv")
    runs.assign(stress=runs.load / runs.depth).to_csv("runs.csv", index=False)
    measured.assign(Stress_MPa=1.0).to_csv("measurements.csv", index=False)
    assert 'If it was measured as "Stress_MPa"' in doubts("runs.csv", "measurements.csv")


@pytest.mark.parametrize(
    "order",
    [
        "load stiffness depth sag other",
        "load stiffness depth other sag",
        "load depth sag other stiffness",
        "other sag load depth stiffness",
        "sag other stiffness load depth",
    ],
)
@pytest.mark.parametrize(
    "other", ["load * stiffness / depth", "load + depth", "stiffness**3", "(depth - 2) * (stiffness - 2)"]
)
def test_an_output_that_was_never_measured_is_no_constant(dcto, beam, order, other):
    beam[0].assign(other=beam[0].eval(other))[order.split()].to_csv("runs.csv", index=False)
    roles = guessed(dcto, "runs.csv", "measurements.csv")
    assert {role: sorted(names) for role, names in roles.items()} == {
        "controls": ["depth", "load"],
        "calibration": ["stiffness"],
        "outputs": ["other", "sag"],
    }


def test_a_constant_drawn_from_a_skewed_prior_is_no_output(dcto, beam):
    runs = beam[0].assign(stiffness=np.random.default_rng(1).lognormal(0, 1, 30))
    runs["sag"] = runs.load / (runs.stiffness * runs.depth)
    runs[["load", "depth", "sag", "stiffness"]].to_csv("runs.csv", index=False)
    assert guessed(dcto, "runs.csv", "measurements.csv") == ROLES


def test_init_refuses_files_in_different_units(dcto, beam):
    for frame, file, unit in zip(beam, ["runs.csv", "measurements.csv"], ["N", "lbf"], strict=True):
        frame.rename(columns={"load": f"load [{unit}]"}).to_csv(file, index=False)
    assert "[N] in runs.csv, but in [lbf]" in dcto("init", "runs.csv", "measurements.csv").err


def test_two_sheets_of_one_workbook(dcto, beam):
    with pd.ExcelWriter("lab.xlsx") as book:
        beam[0].to_excel(book, sheet_name="Runs", index=False)
        beam[1].to_excel(book, sheet_name="Rig", index=False, startrow=2)
    measured = ["--measurements-sheet", "Rig", "--measurements-cells", "A3:C11"]
    assert guessed(dcto, "lab.xlsx", "lab.xlsx", "--runs-sheet", "Runs", *measured) == ROLES
    study = tomllib.loads(Path("study.toml").read_text(encoding="utf-8"))
    assert study["runs"] == {"path": "lab.xlsx", "sheet": "Runs"}
    assert study["measurements"] == {"path": "lab.xlsx", "sheet": "Rig", "cells": "A3:C11"}


def test_the_answer_has_its_documented_keys_and_force_replaces_a_study(dcto, beam):
    said = dcto("init", "runs.csv", "measurements.csv", "--json").data
    assert {"study", "roles", "reasons", "doubts"} <= set(said)
    assert dcto("init", "runs.csv", "--force").status == 0
    assert "measurements" not in tomllib.loads(Path("study.toml").read_text(encoding="utf-8"))
