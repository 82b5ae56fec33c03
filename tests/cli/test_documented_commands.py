"""The shell blocks of the README and the manual."""

import re
import shlex
import subprocess
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[2]


def commands(program):
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    lines = "".join(re.findall(r"^```sh\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)).splitlines()
    words = [split for line in lines if (split := shlex.split(line, comments=True))]
    assert {each[0] for each in words} == {"make", "dcto"}, "a new kind of command needs a test here"
    return [each[1:] for each in words if each[0] == program]


@pytest.mark.slow
def test_the_quick_start_of_the_command_line_gives_a_design(dcto, beam):
    init, run = commands("dcto")
    assert dcto(*init).status == 0
    study = Path("study.toml")
    edited = study.read_text(encoding="utf-8").replace('controls = ["load", "depth"]', 'controls = ["load"]')
    edited = edited.replace("design = []", 'design = ["depth"]').replace(
        "[goals]\n", "[goals]\nsag = { target = 0.4 }\n"
    )
    study.write_text(edited, encoding="utf-8")
    assert dcto(*run).status == 0
    # Sag is load / (2 depth), and the load is about 1.5.
    assert 1.7 < pd.read_csv("results/recommended.csv")["depth"].item() < 2.2
    assert Path("results/report.html").exists()


def test_the_make_targets_set_up_and_then_run_the_demo_and_these_tests():
    """Running them for real would run this suite inside itself."""
    for (target,), ending in zip(commands("make"), ["dcto demo", "pytest"], strict=True):
        plan = subprocess.run(
            ["make", "-n", "-B", target], cwd=ROOT, capture_output=True, text=True, check=True
        )
        assert plan.stdout.index("-m venv .venv") < plan.stdout.index(ending)
