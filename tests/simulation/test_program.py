import json
import os
import select
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.simulation.programs import process
from dcto_torch.simulation.programs.failure import ProgramFailure
from dcto_torch.simulation.programs.printed import parse_printed
from dcto_torch.simulation.programs.template import Template

RANGES = {"load": (1, 2), "depth": (1, 3)}
DECK = "{load} {depth:8.4f}"
SOLVER = "a, b = map(float, open('input.dat').read().split()[:2]); "
posix = pytest.mark.skipif(os.name != "posix", reason="uses a named pipe and process groups")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(code, *arguments, **options):
    return dt.Program([sys.executable, "-S", "-c", code, *arguments], **{"folder": "runs"} | options)


def with_deck(code="print('sag =', a / b)", deck=DECK, **options):
    Path("deck.tpl").write_text(deck)
    return python(
        SOLVER + code,
        **{"templates": {"input.dat": "deck.tpl"}, "outputs": {"sag": dt.Read(after="sag")}} | options,
    )


def test_four_workers_give_the_table_of_one_and_only_our_own_folders_go():
    Path("runs/mine").mkdir(parents=True)
    Path("precious").mkdir()
    Path("precious/data").write_text("kept")
    program = with_deck(
        f"import os; os.symlink({os.path.abspath('precious')!r}, 'link'); print('sag =', a / b)"
    )
    with ThreadPoolExecutor(4) as pool:
        runs = dt.simulate(program, RANGES, 12, pool)
    pd.testing.assert_frame_equal(runs, dt.simulate(program, RANGES, 12))
    np.testing.assert_array_equal(runs["sag"], runs["load"] / runs["depth"])
    assert os.listdir("runs") == ["mine"] and Path("precious/data").read_text() == "kept"


def test_odd_names_and_texts_reach_a_deck_and_an_argument_as_they_are():
    text = "hot \"rolled\" 'steel' $(touch shell) `touch shell`; {温度} \\1"
    Path("deck.tpl").write_bytes(b'\xb5 {kind} {{$x_1}} { a; } {"a": 1} {self: 1} ${other}\r\n')
    code = "import json, sys; json.dump(sys.argv[1:], open('seen.json', 'w')); print(1)"
    program = python(
        code, "--x={$x_1}", "{温度}", "*", "{self}", "{kind}", templates={"in/deck": "deck.tpl"}, keep="all"
    )
    assert program(**{"$x_1": 0.1 + 0.2, "温度": 300.0, "self": -1e-9, "kind": text}) == 1
    (folder,) = Path("runs").iterdir()
    assert json.loads((folder / "seen.json").read_text()) == [
        "--x=0.30000000000000004",
        "300",
        "*",
        "-1e-09",
        text,
    ]
    written = b"\xb5 " + text.encode() + b' {0.30000000000000004} { a; } {"a": 1} {self: 1} ${other}\r\n'
    assert (folder / "in/deck").read_bytes() == written and not list(Path().rglob("shell"))


@given(st.floats(-1e6, 1e6), st.sampled_from(["10.4f", "12.5e", "<9.2f", "10", "8"]))
def test_a_value_fills_its_width_exactly_or_is_refused(value, form):
    width = int(form.strip("<").split(".")[0])
    try:
        text = Template("deck", f"{{x:{form}}}").filled({"x": value})
    except dt.InputError as error:
        assert "overflows" in str(error) and len(format(value, form if "." in form else "#.3g")) > width
    else:
        assert "." in text and len(text) == width and float(text) == pytest.approx(value, rel=5e-3, abs=5e-3)


@pytest.mark.parametrize(
    ("read", "text", "value"),
    [
        ({"after": "Max stress"}, "v2.1\n Max stress : -1.5D+02 MPa\n", -150),
        ({"after": "u ="}, "u =  1.25-105, 3", 1.25e-105),
        ({"pattern": r"^T\[2\] +(\S+)$"}, "T[1] 4\r\nT[2] 5.\r\n", 5),
        ({"key": "results.peaks.1"}, 'solving\n{"results": {"peaks": [1, 2]}}', 2),
        ({"column": "Sag"}, "# a note\nload;sag\n1;2,5\n", [2.5]),
        ({"column": 2, "after": "forces"}, "1 1\nforces (N)\n\n 7 3E0\n 8 4\nnext\n 9 9", [3, 4]),
        ({}, "1\n2\n", [1, 2]),
    ],
)
def test_a_value_is_found_where_it_is_said_to_lie(read, text, value):
    np.testing.assert_array_equal(dt.Read(**read).value_in(text.encode()), value)


@pytest.mark.parametrize(
    ("read", "text"),
    [
        ({"column": "v", "index": "t"}, "  t   v\n 0.5  1\n 2.0  3\n"),
        ({"column": 2, "index": 1}, "0.5, 1\n2, 3"),
        ({"key": "v", "index": "t"}, '{"t": [0.5, 2], "v": [1, 3]}'),
    ],
)
def test_an_index_makes_a_series(read, text):
    assert dt.Read(**read).value_in(text.encode()).to_dict() == {0.5: 1, 2: 3}


@pytest.mark.parametrize("text", ["x = 1,5", "x = ****", "x = 1.2.3"])
def test_half_a_number_is_not_read(text):
    with pytest.raises(ProgramFailure, match="not a number"):
        dt.Read(after="x").value_in(text.encode())


@pytest.mark.parametrize(
    "text", ["1.5 2", "1.5D+00\n2", 'solving\n{"b": 2, "a": 1.5}', "solving\nB;a\n2;1,5"]
)
def test_printed_outputs_may_be_numbers_json_or_a_table(text):
    outputs = parse_printed(text.encode(), ["a", "b"], None)
    assert {name: np.ravel(value).tolist() for name, value in outputs.items()} == {"a": [1.5], "b": [2]}


@pytest.mark.parametrize("text", ["day,y\n2024-01-02,5", '{"day": ["2024-01-02"], "y": [5]}'])
def test_a_printed_series_keeps_its_times(text):
    assert parse_printed(text.encode(), ["y"], "day")["y"].to_dict() == {pd.Timestamp(2024, 1, 2): 5}


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "printed nothing"),
        ("0,5", "not numbers"),
        ("1 2 3", "3 numbers for 2 outputs"),
        ("1 2\n3 4", "no row of names"),
        ("{'a': 1}", "not a JSON object"),
    ],
)
def test_unclear_printed_outputs_fail_with_the_reason(text, reason):
    with pytest.raises(ProgramFailure, match=reason):
        parse_printed(text.encode(), ["a", "b"], None)


@pytest.mark.parametrize(
    ("changes", "words", "made"),
    [
        (
            {"deck": "{lode} {depth}"},
            'line 1: "lode" in braces is not a placeholder. Did you mean "{load}"',
            0,
        ),
        ({"deck": "{load} {depth}\n{Depth}"}, 'line 2: "Depth" in braces', 0),
        ({"deck": "{load} 2"}, 'never given "depth"', 0),
        ({"deck": "{load} {depth:5.4f}"}, "overflows its width of 5", 0),
        ({"deck": "{load} {depth:5.0f}"}, "would not see the depth", 0),
        ({"deck": "{load} {depth:5.2q}"}, "not a format", 0),
        ({"outputs": {"sag": dt.Read("out.txt")}}, "wrote no out.txt: that file is missing", 3),
        ({"outputs": {"sag": dt.Read("old.txt")}, "copy": ["old.txt"]}, "left old.txt stale", 3),
        ({"code": "print('banner')"}, '"sag" is not found in its standard output(.|\n)*banner', 3),
        ({"code": "print('sag 1\\nsag 2')"}, "found twice in its standard output, first on lines 1 and 2", 3),
        ({"code": "raise SystemExit('no licence')"}, "status 1: no licence", 8),
    ],
)
def test_a_slip_is_named_before_the_budget_is_spent(changes, words, made):
    Path("old.txt").write_text("1")
    with pytest.raises(dt.InputError, match=words):
        dt.simulate(with_deck(**changes), RANGES, 30)
    assert len(list(Path().glob("runs/*/dcto-stdout.log"))) == made


def test_a_decks_own_parameters_are_left_alone():
    assert with_deck(deck="{load} {depth} .param depth2=1 {depth2} {2*depth2}")(load=1, depth=2) == {
        "sag": 0.5
    }


def test_a_program_that_is_not_installed_or_reads_elsewhere_is_refused():
    with pytest.raises(dt.InputError, match='"no-such-solver" is not installed'):
        dt.simulate(dt.Program(["no-such-solver", "{load}", "{depth}"]), RANGES, 5)
    for place in ("../out.txt", "/tmp/out.txt"):
        with pytest.raises(dt.InputError, match="outside the run's folder"):
            dt.Read(place)
    with pytest.raises(dt.InputError, match="holds the runs' own folders"):
        python("", copy=["."])
    with pytest.raises(dt.InputError, match="too slow to be called at every step"):
        dt.Problem(design=RANGES, outputs="sag", simulator=with_deck())


def test_a_failed_run_keeps_its_folder_and_its_good_outputs():
    code = "print('sag =', a / b if a < 1.8 else 'nan', 'mass', b); assert a > 1.2, 'mesh'"
    runs = dt.simulate(
        with_deck(code, outputs={name: dt.Read(after=name) for name in ("sag", "mass")}), RANGES, 10
    )
    failed = runs[runs["failure"] != ""]
    assert len(failed) == len(os.listdir("runs")) == 4 and failed["mass"].notna().sum() == 2
    for _, run in failed.iterrows():
        folder = Path(run["failure"].partition("Its files are in ")[2])
        assert float((folder / "input.dat").read_text().split()[0]) == run["load"]
        assert ("mesh" in (folder / "dcto-stderr.log").read_text()) == (run["load"] < 1.2)


def test_a_journal_notices_a_changed_template_unless_nothing_had_worked():
    with pytest.raises(dt.InputError, match="runs all failed"):
        dt.simulate(with_deck(deck="x{load} {depth}"), RANGES, 9, journal="runs.jsonl")
    first = dt.simulate(with_deck(), RANGES, 9, journal="runs.jsonl")
    assert first["sag"].notna().all()
    pd.testing.assert_frame_equal(dt.simulate(with_deck(), RANGES, 9, journal="runs.jsonl"), first)
    with pytest.raises(dt.InputError, match=r"a template, .* has changed"):
        dt.simulate(with_deck(deck=DECK + " 1"), RANGES, 9, journal="runs.jsonl")


def test_a_program_is_inverted():
    code = "open('o.csv', 'w').write('t,y\\n' + ''.join('%d,%r\\n' % (t, a * t + b) for t in range(6)))"
    program = with_deck(code, "{load} {depth}", outputs={"y": dt.Read("o.csv", column="y", index="t")})
    result = dt.invert(program, RANGES, pd.Series(1.3 * np.arange(6) + 2.2), 14)
    assert result.best == pytest.approx({"load": 1.3, "depth": 2.2}, abs=1e-3)


def test_a_run_ends_at_its_time_limit_or_in_a_flood(monkeypatch):
    with pytest.raises(dt.InputError, match=r"time limit of 0\.2 s"):
        dt.simulate(with_deck("import time; time.sleep(60)"), RANGES, 1, timeout=0.2)
    monkeypatch.setattr(process, "MOST_OUTPUT_BYTES", 1000)
    with pytest.raises(ProgramFailure, match="more than 1,000 bytes"):
        python("print('9' * 2000)", "{x}")(x=1.0)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_value_takes_twenty_characters_at_most_and_is_recorded_as_written(value):
    text = (template := Template("deck", "{x}")).filled({"x": value})
    assert len(text) <= 20 and float(text) == pytest.approx(value, rel=1e-12, abs=0)
    assert template.rounded({"x": value}) == {"x": float(text)}


@pytest.mark.parametrize(
    ("form", "value", "text"),
    [("8", 12345678.9, "1.2346e7"), ("8", 200.0, "    200."), ("<8", 1e-5, "1.e-05  "),
     ("8.3g", 2e4, "  2.e+04"), ("8d", 200.0, "     200"), ("8.0f", 200.0, "     200")],
)  # fmt: skip
def test_a_fixed_field_has_a_point_unless_it_is_for_an_integer(form, value, text):
    assert Template("deck", f"{{x:{form}}}").filled({"x": value}) == text


def test_every_verb_records_the_value_that_was_written():
    program = python(
        "import sys; print(sys.argv[1]) if sys.argv[1] == sys.argv[2][:5] else 0", "{x:5.3f}", "{x:.6f}"
    )
    stated = {"outputs": "y", "noise_sd": 0.01, "discrepancy": False}
    expensive = dt.Problem(
        calibration={"x": (0, 1)}, simulator=dt.Expensive(program, 6), measurements={"y": [0.3]}, **stated
    )
    rig = dt.Problem(design={"x": (0, 1)}, calibration={"k": (0, 2)}, simulator=lambda x, k: k * x, **stated)
    series = python("import sys; print(sys.argv[1], 1, sep='\\n')", "{x:5.3f}")
    inverted = dt.invert(series, {"x": (0, 1)}, [0.31234, 1], 9)
    for runs in (
        dt.simulate(program, {"x": (0, 1)}, 3, design="sobol"),
        dt.calibrate(expensive, ess=10, seed=0).problem.runs,
        dt.Campaign(rig, {"y": dt.Target(0.3)}, rule="posterior", seed=0).run(program, 1).measurements,
        inverted.runs.assign(y=inverted.series.iloc[0]),
    ):
        assert runs["x"].tolist() == runs["y"].tolist()


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_run_that_prints_a_text_of_fails_on_has_failed(stream):
    code = f"import sys; print('sag =', a); a < 1.5 and print('run ABORTED: no step', file=sys.{stream})"
    runs = dt.simulate(with_deck(code, fails_on=["singular", "ABORTED"]), RANGES, 4)
    assert runs["sag"].isna().tolist() == (runs["load"] < 1.5).tolist()
    assert runs["failure"].str.contains("ABORTED: no step").sum() == 2
    with pytest.raises(dt.InputError, match="fails_on"):
        with_deck(fails_on="")


@pytest.mark.skipif(not shutil.which("timeout"), reason="needs GNU timeout")
@pytest.mark.parametrize("is_program", [True, False])
def test_a_child_in_a_process_group_of_its_own_ends_with_its_run(is_program):
    # The pipe reads as ended only when every process that holds it is gone.
    os.mkfifo(pipe := os.path.abspath("alive"))
    alive = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    script = f"timeout 40 sh -c 'exec 3>{pipe}; echo 1 >&3; touch up; sleep 40' & until [ -e up ]; do :; done"
    program = dt.Program(["sh", "-c", f"{script}; echo {{x}}"])
    dt.simulate(program if is_program else lambda x: os.system(script), {"x": 1}, 1, timeout=30)
    assert os.read(alive, 9) == b"1\n" and select.select([alive], [], [], 20)[0] and not os.read(alive, 9)
    os.close(alive)
