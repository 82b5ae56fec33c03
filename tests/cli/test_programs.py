"""A program in a study file: trial runs, early stops, several workers and clusters."""

import json
import os
import re
import select
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

HEAD = 'format = 1\ndesign = ["a", "b"]\noutputs = ["y"]\n'
HEAD += "ranges = { a = [0, 1], b = [1, 2] }\n[simulator]\ncount = 20\n"
START = "import sys, time, random\na, b = map(float, sys.argv[1:])\nopen(%r, 'a').write('x')\n"
CLASH = "open('input.dat', 'w').write(repr(a * b)); time.sleep(0.1); print(open('input.dat').read() or 0)"
posix = pytest.mark.skipif(os.name != "posix", reason="stands in for SLURM with shell scripts")


def study(code, more=""):
    Path("model.py").write_text(START % os.path.abspath("calls") + code)
    Path("study.toml").write_text(
        HEAD + f"program = {json.dumps([sys.executable, '-S', 'model.py', '{a}', '{b}'])}\n{more}"
    )
    return "study.toml"


def calls():
    return len(Path("calls").read_text())


def test_a_check_shows_what_was_written_and_read_and_what_it_will_cost(dcto):
    result = dcto("check", study("print(a * b)", "workers = 4\ncopy = 'model.py'"), "--json").data
    assert result["written"]["command"][0].endswith("model.py 0.37 1.46") and result["read"] == {
        "y": "0.5402"
    }
    assert result["moves"] == {"a": ["y"], "b": ["y"]} and result["repeat_agrees"] and calls() == 4
    assert result["seconds"] == pytest.approx(5 * result["seconds_a_run"])
    assert sorted(os.listdir()) == ["calls", "model.py", "study.toml"]
    assert "simulator is random" in dcto("check", study("print(random.random())")).out


def test_a_check_names_a_variable_that_the_program_ignores(dcto):
    status, _, err = dcto("check", study("print(a)"))
    assert status == 2 and 'ignores "b"' in err and "a = 0.83: moves y" in err


@pytest.mark.parametrize(
    ("code", "words"),
    [("print('Solver 2.1'); print(a * b)", "Solver 2.1"), ("print(a * b, 7)", 'gave 2 numbers for "y"')],
)
def test_first_runs_that_cannot_be_read_stop_the_study_and_are_kept(dcto, code, words):
    status, _, err = dcto("run", study(code))
    assert status == 2 and words in err and "the other 17 were not made" in err and calls() == 3
    kept = Path(re.search(r"Its files are in (.*)\.\n", err)[1])
    assert (kept / "dcto-stdout.log").read_text().splitlines()[-1] in err


@pytest.mark.slow
def test_several_workers_are_told_to_take_a_folder_each_and_then_keep_apart(dcto):
    for command in ("run", "check"):
        status, _, err = dcto(command, study(CLASH, "workers = 4"))
        assert status == 2 and 'copy = ["..."]' in err and not Path("calls").exists()
    assert 'Add it to "copy"' in dcto("check", study(CLASH, "copy = []")).err
    assert dcto("run", study(CLASH, "workers = 4\ncopy = 'model.py'")).status == 0
    a, b, y = zip(
        *(
            map(float, row.split(",")[:3])
            for row in Path("study-results/simulator-runs.csv").read_text().split()[1:]
        ),
        strict=True,
    )
    assert y == pytest.approx([i * j for i, j in zip(a, b, strict=True)])


def test_a_study_reads_one_row_and_heeds_fails_on(dcto):
    code = "print('step y\\n1 9\\n2', a * b); a < 0.2 and print('gave up', file=sys.stderr)"
    more = "copy = 'model.py'\nfails_on = 'gave up'\noutputs.y = { column = 'y', row = -1 }"
    assert dcto("run", study(code, more)).status == 0
    runs = pd.read_csv("study-results/simulator-runs.csv")
    assert runs.y.fillna(0).tolist() == pytest.approx((runs.a * runs.b * (runs.a > 0.2)).tolist())


@posix
def test_slurm_gets_one_array_with_time_enough(dcto, monkeypatch):
    pytest.importorskip("submitit")
    Path("bin").mkdir()
    for name in ("sbatch", "srun"):
        Path("bin", name).write_text(
            f'#!/bin/sh\ncat "$1" >> {os.path.abspath("scripts")}\necho "queue is full" >&2\nexit 1'
        )
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{os.path.abspath('bin')}:{os.environ['PATH']}")
    status, _, err = dcto(
        "run", study("print(a * b)", "copy = 'model.py'\nslurm = { partition = 'short', cpus = 2 }")
    )
    assert status == 2 and "queue is full" in err
    script = Path("scripts").read_text()
    assert script.count("--array=0-19") == 1
    assert all(each in script for each in ("--partition=short", "--time=90", "--cpus-per-task=2"))


@pytest.mark.slow
def test_a_dask_scheduler_makes_the_runs(dcto, tmp_path):
    distributed = pytest.importorskip("distributed")
    Path("remote.py").write_text(
        f"import os\ndef model(a, b):\n    return a * b + (os.getpid() == {os.getpid()})"
    )
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, scheduler_kwargs=quiet, **options
    ) as cluster:
        Path("study.toml").write_text(
            HEAD + f'function = "remote.py:model"\ndask = "{cluster.scheduler_address}"'
        )
        assert dcto("run", "study.toml").status == 0
    a, b, y, _ = Path("study-results/simulator-runs.csv").read_text().split()[1].split(",")
    assert float(y) == pytest.approx(float(a) * float(b))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("dask = 'x'", "needs a folder of its own"),
        ("workers = 2\nslurm = 'short'", 'both "workers" and "slurm"'),
        ("fails_on = 3", "must be a list"),
        ("copy = 'model.py'\noutputs.y = { row = -1 }", "needs a column"),
        ("stop_time = 2", 'only for "fmu"'),
        ("copy = 'model.py'\noutputs.y = { after = 'y', key = 'y' }", "both after and key"),
        ("copy = 'model.py'\ntemplates = { 'a.inp' = 'a.tpl' }", 'a.tpl" does not exist'),
    ],
)
def test_a_slip_in_the_section_is_named(dcto, more, words):
    status, _, err = dcto("run", study("", more))
    assert status == 2 and words in err


@pytest.mark.skipif(os.name != "posix", reason="needs a shell and a named pipe")
@pytest.mark.parametrize("killed", [False, True])
def test_nothing_that_a_program_started_outlives_it_or_us(dcto, killed):
    # The pipe reads as ended only when every process that holds it is gone.
    os.mkfifo("alive")
    alive = os.open("alive", os.O_RDONLY | os.O_NONBLOCK)
    script = (
        f"exec 3>alive; timeout 40 sleep 40 >&- 2>&- & echo 1 >&3; {'sleep 40;' * killed} echo {{a}} {{b}}"
    )
    Path("study.toml").write_text(HEAD + f"program = {json.dumps(['sh', '-c', script])}\ntimeout = 5")
    if killed:
        with subprocess.Popen([sys.executable, "-m", "dcto_torch", "run", "study.toml"]) as ours:
            assert select.select([alive], [], [], 60)[0]
            # The program's watcher starts just after it.
            time.sleep(1)
            ours.kill()
    else:
        dcto("run", "study.toml")
    heard = b""
    while (ready := select.select([alive], [], [], 10)[0]) and (more := os.read(alive, 100)):
        heard += more
    os.close(alive)
    assert heard and ready
