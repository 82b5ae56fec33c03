"""`dcto check` makes a few trial runs, before the budget is spent."""

import time
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import dcto_torch as dt
from dcto_torch.cli.answer import Answer, note
from dcto_torch.cli.problem import build_problem, read_tables, require_readable, run_ranges
from dcto_torch.cli.simulator import callable_of, run_constraints, shaped, tidying, time_limit
from dcto_torch.cli.study.file import Study, read_study
from dcto_torch.errors import InputError
from dcto_torch.simulation.inputs import Inputs
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.programs.program import Program, written_by
from dcto_torch.simulation.running import Runner, takes_seed
from dcto_torch.tables import Table

Setting = dict[str, Any]

# Shares of each range. They are off the middle, where a symmetric simulator may be flat.
_BASE, _MOVED, _ENDS = (0.37, 0.46), 0.83, (0.001, 0.999)
# Of each file or argument list that is shown: enough to see the values placed, without a whole deck.
_MOST_LINES = 12


def execute(arguments: Namespace) -> Answer:
    study = read_study(arguments.study)
    if not study.experiments:
        return _checked(study)
    answers = {name: _checked(each) for name, each in study.experiments.items()}
    text = "\n\n".join(f"[experiments.{name}]\n{each.text}" for name, each in answers.items())
    return Answer(text, {"experiments": {name: each.data for name, each in answers.items()}})


def _checked(study: Study) -> Answer:
    tables, simulator = read_tables(study), study.given.get("simulator")
    if simulator is None or not (simulator.count or simulator.budget or "invert" in study.given):
        problem = build_problem(study, tables, None)
        return Answer(f"{study.path.name} is sound, and makes no runs: {problem}", {"runs": 0})
    require_readable(study, tables)
    with tidying(study):
        function = callable_of(study)
        if simulator.budget and "invert" not in study.given:
            problem = build_problem(
                study, tables, None, dt.Expensive(shaped(study, function), simulator.budget)
            )
            function = _driven(problem, shaped(study, function)) if study.given.get("signals") else function
        return _tried(_with_ranges(study, tables), function)


def _driven(problem: Any, function: Any) -> Any:
    """Returns the simulator with the measured signals. Only a problem needs torch, so it is loaded here."""
    from dcto_torch.active.expensive import callable_for
    from dcto_torch.problem.problem import specification_of

    return callable_for(specification_of(problem), function)


def _with_ranges(study: Study, tables: dict[str, Table]) -> Study:
    """Fills in the ranges that a study with a budget leaves to its table of runs."""
    if "runs" not in tables:
        return study
    lacking = [name for name, each in study.ranges(study.run_inputs).items() if each is None]
    spans = {name: (column.min(), column.max()) for name, column in tables["runs"].numbers(lacking).items()}
    return replace(study, given={**study.given, "ranges": study.given.get("ranges", {}) | spans})


def _tried(study: Study, function: Any) -> Answer:
    simulator = study.given["simulator"]
    levels = {name: dt.Choice(each) for name, each in study.levels.items()}
    inputs = Inputs.of(run_ranges(study) | levels, run_constraints(study))
    base, moved = _settings(inputs)
    runner = Runner(function, list(base), None, time_limit(study), seeded=takes_seed(function, list(base)))
    spanning = inputs.at(np.linspace([_ENDS[0]] * len(base), _ENDS[1], 9))
    runner.require_runnable(map(inputs.named, spanning.tolist()))
    written = written_by(function, base) if isinstance(function, Program) else {}
    in_words = ", ".join(f"{name} = {_value(value)}" for name, value in base.items())
    lines = [f"The first run has {in_words}.", *_listed("It is given", written)]

    began = time.monotonic()
    if (first := runner.once(list(base.values()))).failure:
        note("\n".join(lines))
        raise InputError(f"The first trial run {first.failure}.{first.shown}")
    agrees = first.agrees_with(runner.once(list(base.values())))
    trials = {name: runner.once(list(setting.values())) for name, setting in moved.items()}
    seconds = (time.monotonic() - began) / (2 + len(trials))

    read, effects = _read(study, first), {name: _moved(study, first, each) for name, each in trials.items()}
    failures = {name: each.failure for name, each in trials.items() if each.failure}
    count = simulator.count or simulator.budget or study.given["invert"]["budget"]
    for name in levels:
        # As if all were at the level of the trials.
        count = round(count / study.given["fidelity"].arguments["costs"][base[name]])
    total = seconds * -(-count // simulator.workers)
    lines += [*_listed("It is read as", {name: [text] for name, text in read.items()}), ""]
    for name, outputs in effects.items():
        effect = (
            f"the run {failures[name]}" if name in failures else f"moves {', '.join(outputs) or 'nothing'}"
        )
        lines.append(f"{name} = {_value(moved[name][name])}: {effect}")
    differs = "differs, so the simulator is random, and an output that moves proves little"
    lines += ["", f"A repeat {'agrees' if agrees else differs}."]
    whole = _duration(total) + " on one worker" * bool(simulator.dask or simulator.slurm)
    lines.append(f"A run takes {_duration(seconds)}, so the study's {count:,} take about {whole}.")
    for name in (name for name in moved if not effects[name] and name not in failures):
        note("\n".join(lines))
        raise InputError(
            f'The simulator ignores "{name}": changing it from {_value(base[name])} to '
            f"{_value(moved[name][name])} moved no output. See that it is not in a comment or overridden, "
            "and that the outputs have enough digits."
        )
    found = {
        "written": written,
        "read": read,
        "moves": effects,
        "failures": failures,
        "repeat_agrees": agrees,
    }
    data = {"runs": count, "inputs": base, **found, "seconds_a_run": seconds, "seconds": total}
    return Answer("\n".join(lines), data)


def _settings(inputs: Inputs) -> tuple[Setting, dict[str, Setting]]:
    """Returns a first run, and one more for each variable that can move."""
    names = list(inputs.quantiles)

    def at(fractions: np.ndarray) -> Setting:
        return dict(zip(names, inputs.named(inputs.at(fractions[None])[0].tolist()), strict=True))

    fractions, moved = np.linspace(*_BASE, len(names)), {}
    for name, axis in zip(names, np.eye(len(names), dtype=bool), strict=True):
        trials = (at(np.where(axis, share, fractions)) for share in (_MOVED, *_ENDS))
        if trial := next((each for each in trials if each[name] != at(fractions)[name]), None):
            moved[name] = trial
    return at(fractions), moved


def _read(study: Study, outcome: Outcome) -> dict[str, str]:
    outputs, read = outcome.named_as(study.given["outputs"]), {}
    for name in study.given["outputs"]:
        if name not in outputs:
            raise InputError(f'The simulator returned no "{name}", only {", ".join(outputs) or "a number"}.')
        if not (values := outputs[name]).ndim:
            read[name] = f"{float(values):.7g}"
            continue
        read[name] = f"{len(values):,} values, from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}"
        if (times := outcome.times) is not None:
            read[name] += f", at {times.name or 'time'} {_value(times[0])} to {_value(times[-1])}"
    return read


def _moved(study: Study, first: Outcome, other: Outcome) -> list[str]:
    names = study.given["outputs"]
    before, after = first.named_as(names), other.named_as(names)
    return [n for n in names if n in after and not np.array_equal(before[n], after[n], equal_nan=True)]


def _listed(title: str, parts: dict[str, list[str]]) -> list[str]:
    shown = [f"  {name}: {line.strip()[:160]}" for name in parts for line in parts[name][:_MOST_LINES]]
    return ["", f"{title}:", *shown] if shown else []


def _value(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _duration(seconds: float) -> str:
    units = ((86_400, "days"), (3_600, "hours"), (60, "minutes"))
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f"{seconds / size:.{2 if seconds < 10 * size else 3}g} {unit}"
