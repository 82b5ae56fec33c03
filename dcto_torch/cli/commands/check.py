"""`dcto check`: a few trial runs, before the budget is spent."""

import time
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import dcto_torch as dt
from dcto_torch.cli.answer import Answer, note
from dcto_torch.cli.problem import build_problem, read_tables, require_readable, run_ranges
from dcto_torch.cli.simulator import callable_of, run_constraints, tidying, time_limit
from dcto_torch.cli.study.file import Study, read_study
from dcto_torch.errors import InputError
from dcto_torch.simulation.inputs import Inputs
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.programs.program import Program, written_by
from dcto_torch.simulation.running import Runner
from dcto_torch.tables import Table

Setting = dict[str, Any]

# Shares of each range. They are off the middle, where a symmetric simulator may be flat.
_BASE, _MOVED, _ENDS = (0.37, 0.46), 0.83, (0.001, 0.999)
_MOST_LINES = 12


def execute(arguments: Namespace) -> Answer:
    study = read_study(arguments.study)
    tables, simulator = read_tables(study), study.given.get("simulator")
    if simulator is None or not (simulator.count or simulator.budget or "invert" in study.given):
        problem = build_problem(study, tables, None)
        return Answer(f"{study.path.name} is sound, and makes no runs: {problem}", {"runs": 0})
    require_readable(study, tables)
    with tidying(study):
        if simulator.budget and "invert" not in study.given:
            build_problem(study, tables, None, dt.Expensive(callable_of(study), simulator.budget))
        return _tried(_with_ranges(study, tables))


def _with_ranges(study: Study, tables: dict[str, Table]) -> Study:
    """Beside a budget, a table of runs may be what gives the ranges."""
    if "runs" not in tables:
        return study
    stated = study.given.get("ranges", {})
    lacking = [
        name
        for name, each in study.ranges(study.inputs).items()
        if each is None and name != study.given.get("series")
    ]
    spans = {name: (column.min(), column.max()) for name, column in tables["runs"].numbers(lacking).items()}
    return replace(study, given={**study.given, "ranges": stated | spans})


def _tried(study: Study) -> Answer:
    simulator = study.given["simulator"]
    inputs, function = Inputs.of(run_ranges(study), run_constraints(study)), callable_of(study)
    base, moved = _settings(inputs)
    runner = Runner(function, list(base), None, time_limit(study))
    runner.require_runnable(
        [inputs.named(row) for row in inputs.at(np.linspace([_ENDS[0]] * len(base), _ENDS[1], 9)).tolist()]
    )
    written = written_by(function, base) if isinstance(function, Program) else {}
    lines = [f"The first run has {_in_words(base)}.", *_listed("It is given", written)]
    began = time.monotonic()
    if (first := _run(runner, base)).failure:
        note("\n".join(lines))
        raise InputError(f"The first trial run {first.failure}.{first.shown}")
    again, each = _run(runner, base), {name: _run(runner, setting) for name, setting in moved.items()}
    seconds, read = (time.monotonic() - began) / (2 + len(each)), _read(study, first)
    agrees, effects = (
        _are_alike(first, again),
        {name: _moved(study, first, outcome) for name, outcome in each.items()},
    )
    lines += [*_listed("It is read as", {name: [text] for name, text in read.items()}), ""]
    lines += [
        f"{name} = {_value(moved[name][name])}: "
        + (
            f"the run {each[name].failure}"
            if each[name].failure
            else f"moves {', '.join(effects[name]) or 'nothing'}"
        )
        for name in moved
    ]
    lines += [
        "",
        "A repeat agrees."
        if agrees
        else "A repeat differs, so the simulator is random, and an output that moves proves little.",
    ]
    count = simulator.count or simulator.budget or study.given["invert"]["budget"]
    total = seconds * -(-count // simulator.workers)
    lines.append(
        f"A run takes {_duration(seconds)}, so the study's {count:,} take about "
        f"{_duration(total)}{' on one worker' * bool(simulator.dask or simulator.slurm)}."
    )
    if idle := [name for name in moved if not effects[name] and not each[name].failure]:
        note("\n".join(lines))
        raise InputError(
            f'The simulator ignores "{idle[0]}": changing it from {_value(base[idle[0]])} to '
            f"{_value(moved[idle[0]][idle[0]])} moved no "
            "output. See that it is not in a comment or overridden, and that the outputs have enough digits."
        )
    failures = {name: outcome.failure for name, outcome in each.items() if outcome.failure}
    data = {
        "runs": count,
        "inputs": base,
        "written": written,
        "read": read,
        "moves": effects,
        "failures": failures,
    }
    return Answer(
        "\n".join(lines), data | {"repeat_agrees": agrees, "seconds_a_run": seconds, "seconds": total}
    )


def _settings(inputs: Inputs) -> tuple[Setting, dict[str, Setting]]:
    """A first run, and one more for each variable that can move."""
    names = list(inputs.quantiles)

    def at(fractions: np.ndarray) -> Setting:
        return dict(zip(names, inputs.named(inputs.at(fractions[None])[0].tolist()), strict=True))

    fractions, moved = np.linspace(*_BASE, len(names)), {}
    for name, axis in zip(names, np.eye(len(names), dtype=bool), strict=True):
        trials = (at(np.where(axis, share, fractions)) for share in (_MOVED, *_ENDS))
        if trial := next((each for each in trials if each[name] != at(fractions)[name]), None):
            moved[name] = trial
    return at(fractions), moved


def _run(runner: Runner, setting: Setting) -> Outcome:
    return dict(runner.run({0: list(setting.values())}, proven=True))[0]


def _are_alike(first: Outcome, second: Outcome) -> bool:
    """But for the rounding by which a solver's threads may differ."""
    return not second.failure and all(
        np.shape(other := second.outputs.get(name, np.nan)) == values.shape
        and np.allclose(values, other, 1e-6, 1e-6 * np.nanmax(np.abs(values)), equal_nan=True)
        for name, values in first.outputs.items()
    )


def _outputs(study: Study, outcome: Outcome) -> dict[str, np.ndarray]:
    names = study.given["outputs"]
    return (
        {names[0]: next(iter(outcome.outputs.values()))}
        if len(names) == len(outcome.outputs) == 1
        else outcome.outputs
    )


def _read(study: Study, outcome: Outcome) -> dict[str, str]:
    outputs, read = _outputs(study, outcome), {}
    for name in study.given["outputs"]:
        if name not in outputs:
            raise InputError(f'The simulator returned no "{name}", only {", ".join(outputs) or "a number"}.')
        values, times = outputs[name], outcome.times
        read[name] = (
            f"{float(values):.7g}"
            if not values.ndim
            else f"{len(values):,} values, from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}"
        )
        if values.ndim and times is not None:
            read[name] += f", at {times.name or 'time'} {_value(times[0])} to {_value(times[-1])}"
    return read


def _moved(study: Study, first: Outcome, other: Outcome) -> list[str]:
    before, after = _outputs(study, first), _outputs(study, other)
    return [
        name
        for name in study.given["outputs"]
        if name in after and not np.array_equal(before[name], after[name], equal_nan=True)
    ]


def _listed(title: str, parts: dict[str, list[str]]) -> list[str]:
    shown = [
        f"  {name}: {line.strip()[:160]}" for name, lines in parts.items() for line in lines[:_MOST_LINES]
    ]
    return ["", f"{title}:", *shown] if shown else []


def _in_words(setting: Setting) -> str:
    return ", ".join(f"{name} = {_value(value)}" for name, value in setting.items())


def _value(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _duration(seconds: float) -> str:
    size, unit = next(
        each
        for each in ((86_400, "days"), (3_600, "hours"), (60, "minutes"), (1, "s"))
        if seconds >= 2 * each[0] or each[0] == 1
    )
    return f"{seconds / size:.{2 if seconds < 10 * size else 3}g} {unit}"
