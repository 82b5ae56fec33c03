"""Reads the `[simulator]` section of a study file."""

import json
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dcto_torch import limits
from dcto_torch.cli.function import FunctionName
from dcto_torch.cli.study.entry import (
    Check,
    Entry,
    by_name,
    flag,
    names,
    one_of,
    positive,
    text,
    text_or,
    whole,
)
from dcto_torch.cli.study.sources import path
from dcto_torch.errors import suggestion
from dcto_torch.simulation.programs.program import KEEP
from dcto_torch.simulation.programs.read import Read
from dcto_torch.simulation.programs.template import Template

# Each worker is a thread with a program of its own, so more on one machine is surely a slip.
_MOST_WORKERS = 1024
_KINDS = ("function", "program", "fmu")
_OWN_FOLDER = ("templates", "copy", "outputs", "keep", "folder")
# Each key that only some kinds take.
_ONLY_FOR = {
    **dict.fromkeys((*_OWN_FOLDER, "fails_on"), ("program",)),
    **dict.fromkeys(("stop_time", "step"), ("fmu",)),
    "workers": ("program", "fmu"),
}


@dataclass(frozen=True)
class Simulator:
    """Holds the `[simulator]` section, which names a `function`, a `program` or an `fmu`.

    `apart` holds the further arguments of a `Program`. A program with none runs in the study's own folder.
    """

    function: FunctionName | None = None
    program: tuple[str, ...] = ()
    fmu: Path | None = None
    apart: Mapping[str, Any] | None = None
    fails_on: Sequence[str] = ()
    stop_time: float | None = None
    step: float | None = None
    count: int | None = None
    budget: int | None = None
    timeout: float | None = None
    workers: int = 1
    dask: str | None = None
    slurm: dict[str, Any] | None = None
    journal: Path | None = None
    retry_failed: bool = True
    curve: bool = False
    vectorized: bool = False


def simulator(entry: Entry, folder: Path, inputs: list[str], outputs: list[str]) -> Simulator:
    place = partial(path, folder=folder)
    checks: dict[str, Check] = {
        "function": lambda each: each.made(FunctionName.parse, text(each), folder),
        "program": lambda each: each,
        **dict.fromkeys(("fmu", "folder", "journal"), place),
        "templates": lambda each: {name: place(one) for name, one in each.children()},
        "copy": lambda each: list(map(place, [each] if isinstance(each.value, str) else each.items())),
        "outputs": by_name(_read, outputs, "output"),
        "fails_on": names,
        "keep": one_of(*KEEP),
        **dict.fromkeys(("stop_time", "step", "timeout"), positive),
        "count": whole(3, limits.MAX_RUNS),
        "budget": whole(1, 2**53),
        "workers": whole(1, _MOST_WORKERS),
        "dask": text,
        "slurm": _slurm,
        **dict.fromkeys(("retry_failed", "curve", "vectorized"), flag),
    }
    given = entry.fields(checks)
    _require_consistent(entry, given, outputs)
    apart = {key: given.pop(key) for key in _OWN_FOLDER if key in given}
    if "program" in given:
        is_here = not {"dask", "slurm"} & set(given)
        given["program"] = _program(given["program"], folder, inputs, apart, is_here)
    return Simulator(**given, apart=apart or None)


def _require_consistent(entry: Entry, given: dict[str, Any], outputs: list[str]) -> None:
    if len(kinds := [kind for kind in _KINDS if kind in given]) != 1:
        entry.refuse('needs exactly one of "function", "program" and "fmu".')
    for key in (key for key, takers in _ONLY_FOR.items() if key in given and kinds[0] not in takers):
        entry.refuse(f'has "{key}", which is only for {" or ".join(map(json.dumps, _ONLY_FOR[key]))}.')
    if len(ways := [key for key in ("workers", "dask", "slurm") if key in given]) > 1:
        entry.refuse(f'has both "{ways[0]}" and "{ways[1]}". Give one place to make the runs.')
    if "program" in given and ways and ways != ["workers"] and not set(_OWN_FOLDER) & set(given):
        advice = 'List its files in "copy", or give copy = [].'
        entry.refuse(f'has "{ways[0]}", so each run needs a folder of its own. {advice}')
    if "count" in given and "budget" in given:
        entry.refuse('has both "count" and "budget". A count spreads the runs evenly; a budget aims them.')
    if "budget" in given and "retry_failed" in given:
        entry.refuse('has both "budget" and "retry_failed". A run that fails is counted, and not made again.')
    if "fmu" in given and "stop_time" not in given:
        entry.refuse('needs a "stop_time" for its FMU.')
    if given.get("vectorized") and not given.get("curve"):
        entry.refuse('has "vectorized", which is only for curve = true.')
    for name in (name for name in outputs if "outputs" in given and name not in given["outputs"]):
        entry.refuse(f'does not say where "{name}" lies. Add it under [simulator.outputs].')


def _read(entry: Entry) -> Read:
    checks: dict[str, Check] = {
        **dict.fromkeys(("file", "after", "pattern", "key"), text),
        "column": (column := text_or(text, whole(1, limits.MAX_COLUMNS))),
        "index": lambda each: (
            {name: column(one) for name, one in each.children()}
            if isinstance(each.value, dict)
            else names(each)
            if isinstance(each.value, list)
            else column(each)
        ),
        "row": whole(-limits.MAX_ROWS, limits.MAX_ROWS),
    }
    return entry.made(Read, **entry.fields(checks))


def _slurm(entry: Entry) -> dict[str, Any]:
    if isinstance(entry.value, str):
        return {"partition": text(entry)}
    checks: dict[str, Check] = {
        **dict.fromkeys(("partition", "account", "memory"), text),
        **dict.fromkeys(("minutes", "cpus", "at_once"), whole(1, 1_000_000)),
    }
    return entry.fields(checks, required=["partition"])


def _program(
    entry: Entry, folder: Path, inputs: list[str], apart: Mapping[str, Any], is_here: bool
) -> tuple[str, ...]:
    if not isinstance(entry.value, list) or not entry.value:
        entry.expected('a list of the program and its arguments, such as ["./beam", "--load", "{load}"]')
    name, *arguments = (text(each) for each in entry.items())
    if not apart:
        _require_passed(entry, arguments, inputs)
    placed = [*(one.name for one in apart.get("copy", ())), *apart.get("templates", ())]
    for each in (each for each in arguments if apart and each not in placed):
        if re.fullmatch(r"[\w.-]+\.(py|sh|jl|R|m|js)", each) and (folder / each).is_file():
            entry.refuse(f'names "{each}", which will not be in the run\'s own folder. Add it to "copy".')
    if os.path.dirname(name) and os.path.normpath(name) in apart.get("templates", ()):
        return (name, *arguments)
    # A bare name is looked for on the PATH, as a shell would.
    sought = str((folder / os.path.expanduser(name)).absolute()) if os.path.dirname(name) else name
    if (executable := shutil.which(sought)) is None and is_here:
        advice = "Install it, or give its path from the study file's folder."
        if (folder / name).is_file():
            advice = f'Write "./{Path(name).name}" and make it executable, or list its interpreter first.'
        entry.refuse(
            f'starts with "{name}", which is not a program that can be run, or is not installed. {advice}'
        )
    return (os.path.abspath(executable) if executable and is_here else sought, *arguments)


def _require_passed(entry: Entry, arguments: list[str], inputs: list[str]) -> None:
    """Checks the placeholders in a program's arguments against the inputs.

    With no deck, every word in braces is meant as a placeholder.
    """
    every = Template(entry.key, "\n".join(arguments))
    for word, _ in every.unknown_words(inputs):
        if f"{{{word}}}" in every.text:
            entry.refuse(f'has "{{{word}}}", which is not one of its variables. {suggestion(word, inputs)}')
    for variable in (variable for variable in inputs if variable not in every.used(inputs)):
        entry.refuse(f'never passes "{variable}". Add an argument that holds "{{{variable}}}".')
