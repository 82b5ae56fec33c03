import json
import sys

import numpy as np
import pandas as pd
import pytest

from dcto_torch.cli import program
from dcto_torch.cli.program import Program, ProgramFailure


def python(folder, code, *arguments, outputs=("y",), **options):
    return Program([sys.executable, "-S", "-c", code, *arguments], folder, outputs, **options)


def printing(folder, text, **options):
    return python(folder, "import sys; print(sys.argv[1])", text, **options)(x=1.0)


def test_values_and_odd_names_arrive_as_arguments_and_no_shell_sees_them(tmp_path):
    code = "import json, sys; json.dump(sys.argv[1:], open('seen.json', 'w')); print(1)"
    arguments = ["--x={$x_1}", "{温度}", "; touch shell", "$(touch shell)", "*", "{self}"]
    python(tmp_path, code, *arguments)(**{"$x_1": 0.1 + 0.2, "温度": 300.0, "self": -1e-9})
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert seen == ["--x=0.30000000000000004", "300", "; touch shell", "$(touch shell)", "*", "-1e-09"]
    assert not (tmp_path / "shell").exists()


@pytest.mark.parametrize(
    "text", ["1.5 2", "1.5D+00\n2", 'solving\n{"b": 2, "a": 1.5}', "solving\nB;a\n2;1,5"]
)
def test_outputs_may_be_numbers_json_or_a_table(tmp_path, text):
    outputs = printing(tmp_path, text, outputs=["a", "b"])
    assert {name: np.ravel(value).tolist() for name, value in outputs.items()} == {"a": [1.5], "b": [2]}


@pytest.mark.parametrize("text", ["day,y\n2024-01-02,5", '{"day": ["2024-01-02"], "y": [5]}'])
def test_a_series_keeps_its_times(tmp_path, text):
    assert printing(tmp_path, text, series="day")["y"].to_dict() == {pd.Timestamp(2024, 1, 2): 5}


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("import sys; print(1, 2); sys.exit('mesh failed')", "status 1: mesh failed"),
        ("pass", "printed nothing"),
        ("print('0,5')", "not numbers"),
        ("print(1, 2, 3)", "3 numbers for 2 outputs"),
        ("print('1 2\\n3 4')", "no row of names"),
        ("print(dict(a=1))", "not a JSON object"),
        ("print('9' * 2000)", "more than 1,000 bytes"),
    ],
)
def test_a_run_that_gives_no_clear_outputs_fails_with_the_reason(tmp_path, monkeypatch, code, reason):
    monkeypatch.setattr(program, "MOST_OUTPUT_BYTES", 1000)
    with pytest.raises(ProgramFailure, match=reason):
        python(tmp_path, code, outputs=["a", "b"])(x=1.0)


def test_a_run_is_stopped_at_its_time_limit(tmp_path):
    with pytest.raises(ProgramFailure, match=r"time limit of 0\.2 s"):
        python(tmp_path, "import time; time.sleep(60); print(1)", timeout=0.2)(x=1.0)
