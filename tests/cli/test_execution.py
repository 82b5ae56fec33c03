import json
import os
import select
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import dcto_torch as dt

STUDY = 'format = 1\ncontrols = ["load"]\ncalibration = ["stiffness"]\noutputs = ["sag"]\nruns = "runs.csv"\n'


def test_help_init_and_mistakes_answer_without_torch(tmp_path, beam):
    (tmp_path / "key.toml").write_text(STUDY + "sead = 1")
    (tmp_path / "column.toml").write_text(STUDY.replace("load", "lode"))
    script = """
import sys
from dcto_torch.cli import main
try:
    main(["--help"])
except SystemExit as stop:
    assert stop.code == 0 and "pandas" not in sys.modules
calls = ["init runs.csv measurements.csv", "run key.toml", "run column.toml", "next key.toml", "predict x y"]
assert [main(call.split()) for call in calls] == [0, 2, 2, 2, 2]
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 'runs.csv has no column "lode". Did you mean "load"?' in done.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["rnu"],
        ["run", "absent.toml"],
        ["run", "runs.csv"],
        ["run", "."],
        ["run", "study.toml", "--out", "runs.csv"],
        ["next", "study.toml", "--budget", "5"],
        ["next", "study.toml", "-n", "0"],
        ["init", "absent.csv"],
        ["predict", "absent.dcto", "runs.csv"],
        ["predict", "runs.csv", "runs.csv", "--level", "90"],
        ["demo", "--out", "figure.txt"],
    ],
)
def test_bad_input_exits_2_with_one_message(dcto, beam, arguments):
    Path("study.toml").write_text(STUDY)
    status, out, err = dcto(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("dcto: ")


def test_results_never_replace_an_input(dcto, beam):
    Path("runs.csv").rename("draws.csv")
    Path("study.toml").write_text(STUDY.replace("runs.csv", "draws.csv"))
    assert "would replace" in dcto("run", "study.toml", "--out", ".").err


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and a named pipe")
@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_an_interrupt_exits_cleanly_and_leaves_no_program_running(tmp_path, number, workers):
    # The pipe reads as ended only when every process that holds it, the program's child included, is gone.
    os.mkfifo(tmp_path / "alive")
    code = f"import os, time; pipe = os.open({str(tmp_path / 'alive')!r}, 1); "
    code += "os.fork() or os.write(pipe, b'1'); time.sleep(90)"
    program = json.dumps([sys.executable, "-S", "-c", code, "{x}"])
    (tmp_path / "study.toml").write_text(
        'format = 1\ndesign = ["x"]\noutputs = ["y"]\nranges.x = [0, 1]\n'
        f"[simulator]\ncount = 4\ncopy = []\nworkers = {workers}\nprogram = {program}"
    )
    alive = os.open(tmp_path / "alive", os.O_RDONLY | os.O_NONBLOCK)
    # A test runner in the background passes on an ignored SIGINT.
    start = "from signal import *; signal(2, SIG_DFL); from dcto_torch.cli import main; exit(main())"
    with subprocess.Popen(
        [sys.executable, "-c", start, "run", "study.toml"], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as process:
        started = select.select([alive], [], [], 80)[0]
        process.send_signal(number)
        assert process.communicate(timeout=60)[1] == "dcto: interrupted.\n"
    assert started and process.returncode == 128 + number
    while (ready := select.select([alive], [], [], 30)[0]) and os.read(alive, 100):
        pass
    os.close(alive)
    assert ready


@pytest.mark.slow
def test_an_interrupted_fit_is_still_written_and_a_budget_reaches_the_sampler(
    dcto, no_report, beam, monkeypatch
):
    study = STUDY + 'design = ["depth"]\nmeasurements = "measurements.csv"\nsampler = "smc"\n'
    Path("study.toml").write_text(study + "max_seconds = 1e-6")
    assert "The time ran out" in " ".join(dcto("run", "study.toml", "--out", "hurried").out.split())
    Path("study.toml").write_text(study)
    monkeypatch.setattr(
        "dcto_torch.inference.kernels.batched.BatchedHMC.run", lambda *_, **__: signal.raise_signal(15)
    )
    status, out, err = dcto("run", "study.toml", "--out", "stopped")
    assert status == 128 + signal.SIGTERM and "hold what had been sampled" in err
    assert "Ctrl-C came" in " ".join(out.split()) and Path("stopped/result.dcto").exists()
    earlier = {path: path.read_bytes() for path in Path("hurried").iterdir()}
    assert dcto("run", "study.toml", "--out", "hurried").status == 128 + signal.SIGTERM
    assert {path: path.read_bytes() for path in earlier} == earlier
    assert Path("hurried/interrupted/result.dcto").exists()


def test_the_module_runs_and_gives_its_version():
    command = [sys.executable, "-m", "dcto_torch", "--version"]
    home = os.path.dirname(dt.__path__[0])
    assert subprocess.check_output(command, text=True, cwd=home).split() == ["dcto", dt.__version__]
