"""A journal gives its runs back to the simulator that made them, and to no other."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import dcto_torch as dt

FILES = {
    "helper.py": "def twice(x):\n    return 2 * x\n",
    "late.py": "SHIFT = 0.25\n",
    "table.txt": "1.5",
    "edited.py": """
import functools, logging, threading
import numpy as np, pandas as pd
import helper

GAIN, SETTINGS, WEIGHTS = 3, {"power": 1, "smooth": True}, np.array([1.0, 4.0])
FRAME, CALLS, LOCK, LOG = pd.DataFrame({"k": [6.0]}), [], threading.Lock(), logging.getLogger()

class Model:
    def __init__(self, size):
        self.size, self.count = size, 0

    @property
    def half(self):
        return self.size / 2

    def __call__(self, x):
        self.count += 1
        return self.half * x

@functools.cache
def scaled(x, by=7):
    return by * x

def shifted(offset):
    return lambda x: x + offset

def whole(x, factor, model=Model(8), shift=shifted(9)):
    import late  # a remark
    with LOCK, open("calls.txt", "a") as log:
        CALLS.append(log.write("x") if x in {-1, "a", "b"} or LOG else 0)
    terms = GAIN ** SETTINGS["power"] + WEIGHTS.sum() + FRAME.k[0] + np.loadtxt("table.txt") + late.SHIFT
    return factor * terms + helper.twice(x) + model(x) + scaled(x) + shift(x)

simulator = functools.partial(whole, factor=5)
""",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in FILES.items():
        Path(name).write_text(text)
    yield
    forget()


def forget():
    for name in ("edited", "helper", "late"):
        sys.modules.pop(name, None)


def simulated(simulator=None):
    forget()
    return dt.simulate(
        simulator or importlib.import_module("edited").simulator, {"x": (0, 1)}, 3, journal="j.jsonl"
    )


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.mark.parametrize(
    ("file", "old", "new", "part"),
    [
        ("edited.py", "factor * terms", "factor / terms", "the code of simulator.func"),
        ("edited.py", "factor=5", "factor=6", "factor"),
        ("edited.py", "= 3,", "= 4,", "GAIN"),
        ("edited.py", '"smooth": True', '"smooth": False', r"SETTINGS\['smooth'\]"),
        ("edited.py", "4.0]", "4.5]", "WEIGHTS"),
        ("edited.py", "[6.0]", "[6.5]", "FRAME"),
        ("edited.py", "Model(8)", "Model(9)", "size"),
        ("edited.py", "size / 2", "size / 3", "half"),
        ("edited.py", "by=7", "by=8", "scaled.defaults"),
        ("edited.py", "shifted(9)", "shifted(1)", "offset"),
        ("helper.py", "2 * x", "3 * x", "helper.twice"),
        ("late.py", "0.25", "0.5", "late.py"),
        ("table.txt", "1.5", "2.5", "table.txt"),
    ],
)
def test_an_edit_is_named_and_the_journal_is_left_alone(file, old, new, part):
    simulated()
    before = Path("j.jsonl").read_bytes()
    edit(file, old, new)
    with pytest.raises(dt.InputError, match=f"{part} has changed"):
        simulated()
    assert Path("j.jsonl").read_bytes() == before


def test_a_comment_a_new_process_and_the_simulators_own_state_are_no_change():
    runs = simulated()
    assert simulated(sys.modules["edited"].simulator).equals(runs)
    edit("edited.py", "a remark", "another\n    # and longer one")
    code = (
        "import dcto_torch as dt, edited; dt.simulate(edited.simulator, {'x': (0, 1)}, 3, journal='j.jsonl')"
    )
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"PYTHONHASHSEED": "7"})
    assert Path("calls.txt").read_text() == "xxx"


def test_what_a_function_assigns_only_now_and_then_is_its_state():
    count = 0

    def tally(x):
        nonlocal count
        count += x > 0.7
        return x

    assert simulated(tally).equals(simulated(tally)) and count == 1


def test_the_line_in_the_message_keeps_the_runs_once():
    runs = simulated()
    edit("edited.py", "factor * terms", "terms * factor")
    with pytest.raises(dt.InputError) as refusal:
        simulated()
    with open("j.jsonl", "a") as journal:
        journal.write(str(refusal.value).rpartition("end: ")[2])
    assert simulated().equals(runs) and simulated().equals(runs) and Path("calls.txt").read_text() == "xxx"
    edit("edited.py", "terms * factor", "terms")
    with pytest.raises(dt.InputError, match="has changed"):
        simulated()


@pytest.mark.skipif(os.name != "posix", reason="uses a shell")
@pytest.mark.parametrize("file", ["solver.py", "late.py", "table.txt", "wrapper"])
def test_the_files_on_a_command_line_count_and_its_log_does_not(tmp_path, file):
    Path("solver.py").write_text("import sys, late\nprint(sys.argv[1])\nopen(sys.argv[3], 'a').write('x')\n")
    Path("wrapper").write_text(f'#!/bin/sh\nexec {sys.executable} -S {tmp_path}/solver.py "$@"\n')
    Path("wrapper").chmod(0o755)
    Path("notes.txt").write_text("")
    command = ["./wrapper", "{x}", f"--table={tmp_path}/table.txt", tmp_path / "notes.txt"]
    assert simulated(dt.Program(command)).equals(simulated(dt.Program(command)))
    assert Path("notes.txt").read_text() == "xxx"
    with pytest.raises(dt.InputError, match="fails_on has changed"):
        simulated(dt.Program(command, fails_on="aborted"))
    Path(file).write_text(Path(file).read_text() + "\n")
    with pytest.raises(dt.InputError, match=f"{file} has changed"):
        simulated(dt.Program(command))


def test_a_programs_digest_is_the_one_that_saved_journals_hold():
    program = dt.Program(["solver", "{x}"], {"deck": "late.py"}, "table.txt", {"y": dt.Read(column=2)})
    assert program.fingerprint == "a7cab7ac809d6d0a"


def test_a_counter_among_settings_does_not_hide_them():
    options = {"gain": 2, "calls": 0}

    def model(x):
        options["calls"] += 1
        return options["gain"] * x

    assert simulated(model).equals(simulated(model)) and options["calls"] == 3
    options["gain"] = 3
    with pytest.raises(dt.InputError, match=r"options\['gain'\] has changed"):
        simulated(model)


def test_a_count_of_failures_is_state_though_the_first_run_works():
    counts = {"calls": 0, "failures": 0}

    def model(x):
        counts["calls"] += 1
        counts["failures"] += counts["calls"] == 3
        return x if counts["calls"] < 3 else None

    assert simulated(model).equals(simulated(model)) and counts == {"calls": 3, "failures": 1}


def test_a_log_that_the_first_run_began_does_not_count_after_new_digests():
    runs = simulated()
    with open("j.jsonl", "a") as journal:
        journal.write('{"keep_runs": true}\n')
    simulated()
    sys.modules["edited"].simulator(0.5)
    assert simulated().equals(runs) and Path("calls.txt").read_text() == "xxxx"


def test_a_journal_with_no_digests_guards_constants_at_once_and_data_once_it_gains_a_run():
    def resumed(n):
        forget()
        simulator = importlib.import_module("edited").simulator
        simulator(0.5)
        return dt.simulate(simulator, {"x": (0, 1)}, n, journal="j.jsonl", design="sobol")

    runs = resumed(2)
    records = map(json.loads, Path("j.jsonl").read_text().splitlines())
    plain = ({key: each[key] for key in each if key not in ("parts", "state")} for each in records)
    Path("j.jsonl").write_text("".join(json.dumps(each) + "\n" for each in plain))
    assert resumed(2).equals(runs) and resumed(2).equals(runs)
    assert len(Path("calls.txt").read_text()) == 2 + 3
    edit("edited.py", "= 3,", "= 4,")
    with pytest.raises(dt.InputError, match="GAIN has changed"):
        resumed(2)
    edit("edited.py", "= 4,", "= 3,")
    assert resumed(3).equals(resumed(3))
    edit("table.txt", "1.5", "2.5")
    with pytest.raises(dt.InputError, match=r"table\.txt has changed"):
        resumed(3)
