"""`dcto init` writes a commented study file."""

import json
import os
import re
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

from dcto_torch.cli.answer import Answer
from dcto_torch.cli.roles import Guess, guess_roles
from dcto_torch.cli.study.file import FORMAT
from dcto_torch.errors import InputError
from dcto_torch.tables import Sheet, read_table

_TEMPLATE = """\
# A study for "dcto run" and "dcto next". Paths are relative to this file.
format = {format}
seed = 0

{files}

# The roles are guessed: check them. To choose a design, move each variable that is yours
# to choose into design, and give a goal under [goals].

# Known, and varying in service.
controls = {controls}
# Yours to choose.
design = {design}
# Unknown constants, to be learned from the measurements.
calibration = {calibration}
outputs = {outputs}
{series}
# Measurement error, as a standard deviation in the output's units or the name of a column.
# Left out, it is learned.
{noise}

# For outputs whose errors are in proportion to their size.
# transform = "log"

# Set to false only if the simulator is exact at the right calibration.
# discrepancy = true

[goals]
# A goal is {{ target = value }}, "minimize", "maximize", {{ below = limit }} or {{ above = limit }}.
{goals}

[ranges]
# A variable that is not listed takes the span of the data. Give [low, high], one number,
# {{ log = [low, high] }}, or a prior such as {{ prior = "normal", mean = 0, sd = 1 }}.
# A design variable can be {{ choice = [1, 2, 5] }}, or a choice of names.
{ranges}
"""


def execute(arguments: Namespace) -> Answer:
    path: Path = arguments.out
    sheets = {
        role: Sheet(file, getattr(arguments, f"{role}_sheet"), getattr(arguments, f"{role}_cells"))
        for role in ("runs", "measurements")
        if (file := getattr(arguments, role)) is not None
    }
    if any(path.resolve() == Path(sheet.path).resolve() for sheet in sheets.values()):
        raise InputError(f'"{path}" holds your data. Give the study file another name with --out.')
    if path.exists() and not arguments.force:
        raise InputError(f'"{path}" exists. Give another name with --out, or replace it with --force.')
    tables = {role: read_table(sheet, role) for role, sheet in sheets.items()}
    guess = guess_roles(tables["runs"], tables.get("measurements"))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(_study_text(guess, sheets, path.parent), encoding="utf-8")

    width, lines = max(map(len, guess.reasons)), [f"Wrote {path}, with these guesses:"]
    for role, names in guess.roles.items():
        lines += [f"  {name:{width}}  {role:11}  {guess.reasons[name]}" for name in names]
    lines += [
        *guess.cautions,
        "Check them. To choose a design, list the variables that are yours to choose in design, and give",
        f"a goal under [goals]. Then: dcto run {path}",
    ]
    data = {"study": path, "roles": guess.roles, "reasons": guess.reasons, "doubts": guess.cautions}
    return Answer("\n".join(lines), data)


def _study_text(guess: Guess, sheets: Mapping[str, Sheet], folder: Path) -> str:
    roles = {role: guess.roles.get(role, []) for role in ("controls", "design", "calibration", "outputs")}
    spans = {name: (f"{low:.6g}", f"{high:.6g}") for name, (low, high) in guess.spans.items()}
    return _TEMPLATE.format(
        format=FORMAT,
        files="\n".join(f"{role} = {_source(sheet, folder)}" for role, sheet in sheets.items()),
        **{role: f"[{', '.join(map(_quoted, names))}]" for role, names in roles.items()},
        series="".join(f"series = {_quoted(name)}\n" for name in guess.roles.get("series", [])),
        noise=f"noise_sd = {_inline(guess.noise_sd)}" if guess.noise_sd else "# noise_sd = 0.01",
        goals="\n".join(
            f"# {_key(name)} = {{ target = {sum(guess.spans[name]) / 2:.2g} }}" for name in roles["outputs"]
        ),
        ranges="\n".join(
            f"{_key(name)} = {{ log = [{low}, {high}] }}"
            if name in guess.logarithmic
            else f"# {_key(name)} = [{low}, {high}]"
            for name, (low, high) in spans.items()
            if name not in roles["outputs"] and low != high
        ),
    )


def _source(sheet: Sheet, folder: Path) -> str:
    file = Path(sheet.path)
    file = file.parent.resolve() / file.name
    # On Windows there is no relative path to another drive.
    location = Path(os.path.relpath(file, folder.resolve())) if file.drive == folder.resolve().drive else file
    given = asdict(replace(sheet, path=location.as_posix()))
    stated = {key: value for key, value in given.items() if value is not None}
    return _inline(stated) if len(stated) > 1 else _quoted(stated["path"])


def _inline(table: Mapping[str, str]) -> str:
    return "{ " + ", ".join(f"{_key(key)} = {_quoted(value)}" for key, value in table.items()) + " }"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    # A JSON string is a TOML string, but for one control character.
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
