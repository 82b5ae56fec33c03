import csv
import errno
import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import dcto_torch as dt
from dcto_torch.tables import read_table

NAMES = {"controls": ["load"], "calibration": ["stiffness"], "design": ["depth"], "outputs": ["sag"]}
HEAD = 'format = 1\ness = 50\nmeasurements = "measurements.csv"\nnoise_sd = 0.005\n' + "".join(
    f"{role} = {json.dumps(names)}\n" for role, names in NAMES.items()
)
RANGES = "[ranges]\nload = [1, 2]\nstiffness = [1, 3]\ndepth = [1, 3]\n"
GOAL = "[goals]\nsag = { target = 0.4 }\n"
EXACT = "discrepancy = false\n"


@pytest.mark.slow
def test_init_one_edit_and_run_give_the_answer_of_the_api(dcto, beam):
    dcto("init", "runs.csv", "measurements.csv")
    text = Path("study.toml").read_text().replace('["load", "depth"]', '["load"]')
    text = text.replace("design = []", 'design = ["depth"]\ness = 50').replace("[goals]\n#", f"{GOAL}#")
    Path("study.toml").write_text(text)
    data = dcto("run", "study.toml", "--out", "out", "--json").data

    problem = dt.Problem(**NAMES, runs="runs.csv", measurements="measurements.csv")
    fit = dt.calibrate(problem, seed=0, ess=50)
    best = dt.dcto(fit, {"sag": dt.Target(0.4)}, seed=0, ess=50)
    assert data["recommended"] == best.recommended
    assert [finding["code"] for finding in data["findings"]] == [finding.code for finding in best.verdict()]
    assert all(Path(file).stat().st_size for file in data["files"])
    np.testing.assert_array_equal(
        read_table("out/draws.csv", "draws").numbers(best.draws.columns), best.draws
    )

    printed = pd.read_csv(io.StringIO(dcto("predict", "out", "measurements.csv", "--level", "0.5").out))
    expected = fit.predict("measurements.csv", level=0.5).reset_index(drop=True)
    pd.testing.assert_frame_equal(printed[expected.columns], expected)
    np.testing.assert_allclose(printed[["load", "depth"]], beam[1][["load", "depth"]])


def test_a_function_is_called_directly_and_passed_again_to_predict(dcto, no_report, beam):
    Path("model.py").write_text(
        "print('loading')\ndef sag(load, stiffness, depth): return load / stiffness / depth"
    )
    Path("study.toml").write_text(HEAD + EXACT + RANGES + '[simulator]\nfunction = "model.py:sag"')
    summary = dcto("run", "study.toml", "--json").data["summary"]
    assert summary["stiffness"]["mean"] == pytest.approx(2, abs=0.05)

    arguments = ["predict", "study-results/result.dcto", "measurements.csv", "--json"]
    refusal = dcto(*arguments)
    assert refusal.status == 2 and "--simulator" in refusal.err
    rows = dcto(*arguments, "--simulator", "model.py:sag").data["predictions"]
    np.testing.assert_allclose([row["sag_mean"] for row in rows], beam[1].sag, atol=0.02)


@pytest.mark.slow
def test_a_program_is_run_once_for_each_point_and_only_failures_again(dcto, no_report, beam, monkeypatch):
    Path("beam.py").write_text(
        "import sys\nload, stiffness, depth = map(float, sys.argv[1:])\n"
        "open('calls', 'a').write('x')\nassert load < 1.95\nprint(load / stiffness / depth)"
    )
    program = json.dumps([sys.executable, "-S", "beam.py", "{load}", "{stiffness}", "{depth}"])
    Path("study.toml").write_text(HEAD + EXACT + RANGES + f"[simulator]\nprogram = {program}\ncount = 24")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    first = dcto("run", "../study.toml", "--json").data
    assert first["summary"]["stiffness"]["mean"] == pytest.approx(2, abs=0.2)
    assert "rows-dropped" in [finding["code"] for finding in first["findings"]]
    failed = int(pd.read_csv("../study-results/simulator-runs.csv").failure.notna().sum())

    again = dcto("run", "../study.toml", "--json")
    assert again.data == first and "Reusing the runs" in again.err
    assert len(Path("../calls").read_text()) == 24 + failed


@pytest.mark.slow
def test_a_sweep_gives_a_front(dcto, no_report, beam):
    beam[0].assign(cost=10 * beam[0].depth).to_csv("runs.csv", index=False)
    Path("study.toml").write_text(
        HEAD.replace('["sag"]', '["sag", "cost"]')
        + EXACT
        + 'runs = "runs.csv"\n[goals]\nsag = "minimize"\n[sweep]\ncost = [15, 25]'
    )
    front = dcto("run", "study.toml", "--json").data["front"]
    assert [row["depth"] for row in front] == pytest.approx([1.5, 2.5], abs=0.1)


def test_an_inversion_finds_the_inputs_behind_a_series(dcto):
    Path("decay.py").write_text("import numpy as np\ndef flow(rate): return np.exp(-rate * np.arange(12))")
    pd.DataFrame({"flow": np.exp(-0.3 * np.arange(12)), "day": range(12)}).to_csv("gauge.csv", index=False)
    Path("study.toml").write_text(
        'format = 1\ncalibration = ["rate"]\noutputs = ["flow"]\nseries = "day"\nranges.rate = [0.1, 1]\n'
        '[simulator]\nfunction = "decay.py:flow"\n[invert]\ntarget = "gauge.csv"\nbudget = 12'
    )
    data = dcto("run", "study.toml", "--json").data
    assert data["best"]["rate"] == pytest.approx(0.3, abs=1e-3)
    assert all(Path(file).stat().st_size for file in data["files"])


def test_next_follows_the_measurements_file_as_it_stands(dcto, beam):
    Path("study.toml").write_text(HEAD + 'runs = "runs.csv"\n' + GOAL)
    problem = dt.Problem(**NAMES, runs="runs.csv", measurements="measurements.csv", noise_sd=0.005)
    expected = dt.Campaign(problem, {"sag": dt.Target(0.4)}, seed=0, ess=50).ask(2)
    assert dcto("next", "study.toml", "-n", 2, "--json").data["experiments"] == expected.to_dict("records")

    Path("measurements.csv").write_text("load,depth,sag\n")
    first = dcto("next", "study.toml")
    assert "no rows yet" in first.err
    assert pd.read_csv(io.StringIO(first.out))[["load", "depth"]].shape == (1, 2)


def test_next_takes_empty_rows_as_pending_and_marked_ones_as_failed(dcto, beam):
    Path("study.toml").write_text(HEAD + 'runs = "runs.csv"\ndiscrepancy = "robust"\n' + GOAL)
    Path("measurements.csv").write_text("load,depth,sag\n")
    for pending in (0, 2):
        asked = dcto("next", "study.toml", "-n", 2, "--json").data
        assert asked["pending"] == pending and asked["expected_gain"] > 0
        pd.DataFrame(asked["experiments"]).assign(sag="").to_csv(
            "measurements.csv", mode="a", header=False, index=False
        )
    rows = pd.read_csv("measurements.csv")
    assert pdist(rows[["load", "depth"]] / [1, 2], "chebyshev").min() > 0.04

    rows.assign(sag=["0.3", " Failed - flask cracked", "", "pending"]).reindex(range(5)).to_csv(
        "measurements.csv", index=False
    )
    assert "2 pending and 1 failed" in dcto("next", "study.toml").err
    assert "1 measurements" in dcto("check", "study.toml").out


@pytest.mark.slow
def test_a_second_run_clears_the_first_ones_design_and_strict_stops_on_an_error(
    dcto, no_report, beam, monkeypatch
):
    head = HEAD + EXACT + 'runs = "runs.csv"\n'
    Path("front.csv").write_text("mine")
    Path("study.toml").write_text(head + "[goals]\nsag = { below = -5 }\n")
    stopped = dcto("run", "--strict", "study.toml", "--out", ".", "--json")
    assert stopped.status == 3 and "infeasible" in stopped.err and Path("recommended.csv").exists()
    assert "error" in [each["severity"] for each in json.loads(stopped.out)["findings"]]
    Path("study.toml").write_text(head)
    assert dcto("run", "--strict", "study.toml", "--out", ".").status == 0
    assert not Path("recommended.csv").exists() and Path("front.csv").read_text() == "mine"


@pytest.mark.parametrize(("file", "syncs"), [(".jsonl", 0), (".jsonl", 3), ("result.dcto", 14)])
def test_a_full_disk_exits_with_one_and_names_the_file(dcto, beam, monkeypatch, file, syncs):
    counts = iter(range(99))

    def sync(descriptor):
        if next(counts) >= syncs:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", sync)
    Path("beam.py").write_text("def sag(load, stiffness, depth):\n    return load / stiffness / depth")
    Path("study.toml").write_text(HEAD + EXACT + RANGES + '[simulator]\nfunction = "beam.py:sag"\ncount = 12')
    failed = dcto("run", "study.toml")
    assert failed.status == 1 and file in failed.err and "No space" in failed.err


@pytest.mark.slow
def test_odd_names_stay_text_in_all_that_a_run_writes(dcto, beam):
    odd = {"load": "温度", "stiffness": "=1+1", "depth": "$x_1", "sag": "<script>alert(1)</script>"}
    for frame, file in zip(beam, ["runs.csv", "measurements.csv"], strict=True):
        frame.rename(columns=odd).to_csv(file, index=False)
    dcto("init", "runs.csv", "measurements.csv")
    Path("study.toml").write_text(f"{EXACT}ess = 50\n" + Path("study.toml").read_text("utf-8"), "utf-8")
    assert "=1+1" in dcto("run", "study.toml", "--out", ".", "--json").data["summary"]
    for name in ("summary.csv", "draws.csv"):
        cells = [cell for row in csv.reader(Path(name).read_text("utf-8-sig").splitlines()) for cell in row]
        assert "'=1+1" in cells and "=1+1" not in cells
    assert odd["sag"] not in Path("report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_demo_shows_what_the_measurements_change(dcto):
    data = dcto("demo", "--json").data
    assert {"findings", "files"} <= set(data)
    # The rig's measurements pass 0.3 between gains of 41 and 95, close to 41. The closed form needs over 70.
    assert 38 < data["recommended"]["gain"] < 55 and 70 < data["uncalibrated"]["gain"] < 85
    assert Path("dcto-demo.png").read_bytes().startswith(b"\x89PNG")
