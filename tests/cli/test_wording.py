"""Someone who uses the command line gets no advice in Python."""

import ast
import re
from pathlib import Path

import pytest

import dcto_torch
from dcto_torch.cli.wording import for_the_shell

PYTHON = re.compile(r"\w\(|\w=[\w\"{(]")


def sentences(path):
    """Each text in a file that is no docstring, with a number in the place of each field."""
    tree = ast.parse(path.read_text("utf-8"))
    inner = {
        id(part)
        for node in ast.walk(tree)
        if isinstance(node, ast.JoinedStr)
        for part in ast.walk(node)
        if part is not node
    }
    skipped = {id(part) for node in ast.walk(tree) if isinstance(node, ast.Raise) for part in ast.walk(node)}
    skipped |= {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in (each for each in ast.walk(tree) if id(each) not in inner | skipped):
        if isinstance(node, ast.JoinedStr):
            yield "".join(part.value if isinstance(part, ast.Constant) else "1" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def test_every_finding_has_a_form_for_the_study_file():
    texts = [
        text
        for path in Path(dcto_torch.__file__).with_name("diagnostics").glob("*.py")
        for text in sentences(path)
    ]
    advice = [
        text.replace("write 1(", "write Above(") for text in texts if " " in text and PYTHON.search(text)
    ]
    assert len(advice) > 10
    assert [text for text in map(for_the_shell, advice) if PYTHON.search(text)] == []


@pytest.mark.parametrize(
    ("python", "study"),
    [
        ("write Below(-0.5, share=0.95).", "write { below = -0.5, share = 0.95 }."),
        ("write Log(0.001, 10).", "write { log = [0.001, 10] } under [ranges]."),
        ('write design={"a b": (low, high)}.', "write a b = [low, high] under [ranges]."),
    ],
)
def test_the_numbers_carry_over(python, study):
    assert for_the_shell(python) == study
