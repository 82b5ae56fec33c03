"""Reads a study file of format 1."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dcto_torch import limits
from dcto_torch.cli.study import model, ranges, sources
from dcto_torch.cli.study.entry import (
    Check,
    Entry,
    by_name,
    names,
    numbers,
    one_of,
    positive,
    text,
    text_or,
    whole,
)
from dcto_torch.cli.study.goals import goals
from dcto_torch.cli.study.recipe import form_of
from dcto_torch.cli.study.reliability import reliability
from dcto_torch.cli.study.simulator import Simulator, simulator
from dcto_torch.errors import InputError
from dcto_torch.tables.encoding import decoded

# The newest format of the study file that can be read, and the one that `dcto init` writes.
FORMAT = 1
ROLES = ("controls", "calibration", "design")
# Far more than anyone writes by hand. A larger file is a table given by mistake, and is not parsed.
MOST_BYTES = 10_000_000

_SETTINGS = ("format", "seed", "device", "ess", "method", "sampler", "max_seconds")
_TOP_KEYS = (
    *(*_SETTINGS, "design_method", "outputs"),
    *("runs", "measurements", "at", "noise_sd", "noise_covariance", "discrepancy", "transform", "group"),
    *("series", "signals", "field", *ROLES),
)


@dataclass(frozen=True)
class Study:
    """Holds a checked study file.

    `given` has the keys that it sets, with a `Recipe` for each object of the API. Each of its `experiments`
    is a study too, with a `name`.
    """

    path: Path
    given: Mapping[str, Any]
    name: str = ""

    @property
    def experiments(self) -> Mapping[str, "Study"]:
        return self.given.get("experiments", {})

    @property
    def stem(self) -> str:
        """Returns what the names of its journal and its folder of runs begin with."""
        return f"{self.path.stem}-{self.name}" if self.name else self.path.stem

    @property
    def seed(self) -> int:
        return self.given.get("seed", 0)

    @property
    def inputs(self) -> list[str]:
        return [name for role in ROLES for name in self.given[role]]

    @property
    def series(self) -> str | None:
        return self.given.get("series")

    @property
    def run_inputs(self) -> list[str]:
        """Returns the inputs that a run is given: all but the series and the field."""
        return [name for name in self.inputs if name != self.series and name not in self.field]

    @property
    def field(self) -> list[str]:
        return self.given.get("field", [])

    @property
    def levels(self) -> dict[str, list[Any]]:
        """Returns the levels of any fidelity, under the name of its column."""
        stated = self.given["fidelity"].arguments if "fidelity" in self.given else {}
        return {stated["column"]: list(stated["costs"])} if stated else {}

    @property
    def budget(self) -> int | None:
        """Returns the number of runs that a calibration may choose, if the study has one."""
        return self.given["simulator"].budget if "simulator" in self.given else None

    @property
    def choices(self) -> dict[str, Any]:
        """Returns the recipe of each variable that takes one of some listed values."""
        return {
            name: each for name, each in self.given.get("ranges", {}).items() if form_of(each) == "Choice"
        }

    def picked(self, *keys: str) -> dict[str, Any]:
        return {key: self.given[key] for key in keys if key in self.given}

    def ranges(self, variables: list[str]) -> dict[Any, Any]:
        """Returns each variable's range, or None if the data are to give it.

        A joint prior is under its names.
        """
        joint = {key: prior for key, prior in self.given.get("joint", {}).items() if key[0] in variables}
        alone = [name for name in variables if not any(name in key for key in joint)]
        return {name: self.given.get("ranges", {}).get(name) for name in alone} | joint

    def holds(self, name: str) -> bool:
        """True if the variable has one value, and so needs no column."""
        return isinstance(self.given.get("ranges", {}).get(name), float)


def read_study(path: Path) -> Study:
    document = _load(path)
    try:
        _require_format(document)
        return _of_experiments(path, document) if "experiments" in document else _of_one(path, document)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _of_one(path: Path, document: dict[str, Any], name: str = "") -> Study:
    study = Study(path, _checked(Entry(document, top_keys=_TOP_KEYS), path.parent), name)
    _require_coherent(study)
    return study


def _of_experiments(path: Path, document: dict[str, Any]) -> Study:
    """Reads each `[experiments.<name>]` as a study, with the settings and the ranges that they share."""
    if misplaced := [key for key in document if key not in (*_SETTINGS, "ranges", "experiments")]:
        raise InputError(f'"{misplaced[0]}" belongs to one experiment. Move it under [experiments.<name>].')
    settings = {key: value for key, value in document.items() if key in _SETTINGS}
    ranges, studies = (
        {name: each.value for name, each in Entry(document.get("ranges", {}), "ranges").children()},
        {},
    )
    for name, entry in Entry(document["experiments"], "experiments").children():
        own = dict(entry.children())
        if not re.fullmatch(r"\w[\w -]*", name):
            entry.refuse("names a folder too, so it takes only letters, digits, spaces, - and _.")
        for key in own.keys() & {*_SETTINGS, "invert"}:
            own[key].refuse(
                "cannot be one experiment's own." + " Move it above the first [section]." * (key != "invert")
            )
        listed = [each for key in own.keys() & {*ROLES, "series", "field"} for each in _role(own[key])]
        shared = {each: ranges[each] for each in listed if each in ranges}
        shared |= {each: stated.value for each, stated in own["ranges"].children()} if "ranges" in own else {}
        studies[name] = entry.made(_of_one, path, entry.value | settings | {"ranges": shared}, name)
    if not studies:
        raise InputError("[experiments] is empty. Give each one a section, such as [experiments.tension].")
    list(
        Entry(ranges, "ranges").children(
            {each for study in studies.values() for each in study.inputs}, "variable"
        )
    )
    return Study(path, next(iter(studies.values())).picked(*_SETTINGS) | {"experiments": studies})


def _load(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        problem = f'The study file "{path}" cannot be read: {error.strerror}.'
        raise InputError(f'{problem} "dcto init" writes one.') from None
    if len(data) > MOST_BYTES:
        raise InputError(f"{path.name} is larger than a study file may be, {MOST_BYTES:,} bytes.")
    try:
        return tomllib.loads(decoded(data))
    except (ValueError, RecursionError) as error:
        advice = "Text goes in straight quotes, and numbers take a decimal point."
        if "\\" in str(error) or "hex" in str(error):
            advice = "Write paths with forward slashes, or in single quotes."
        elif "overwrite" in str(error) or "twice" in str(error):
            advice = "Give each key and each [section] once."
        elif "key" in str(error) or "Invalid statement" in str(error):
            advice = 'Write each line as name = value. Quote a name with spaces or signs: "T (K)" = 1.'
        raise InputError(f"{path.name} is not valid TOML: {error}. {advice}") from None


def _require_format(document: dict[str, Any]) -> None:
    version = document.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(f"format {version} is from a later release. Upgrade dcto_torch.")
    if type(version) is not int or version < 1:
        raise InputError(f'a study file starts with the line "format = {FORMAT}".')


def _checked(top: Entry, folder: Path) -> dict[str, Any]:
    # The names come first, because the other keys refer to them.
    entries = dict(top.children())
    roles = {role: _role(entries[role]) if role in entries else [] for role in (*ROLES, "outputs")}
    series = text(entries["series"]) if "series" in entries else None
    axes = [*filter(None, [series]), *(names(entries["field"]) if "field" in entries else [])]
    roles["controls"] += [name for name in axes if name not in roles["controls"]]
    level = [model.fidelity(entries["fidelity"]).arguments["column"]] if "fidelity" in entries else []
    outputs, sites = roles["outputs"], roles["controls"] + roles["design"]
    derived = [name for name, _ in entries["derived"].children()] if "derived" in entries else []
    quantities = outputs + derived + roles["design"]
    role_of = {name: role for role in ROLES for name in roles[role]}

    def variable_ranges(entry: Entry) -> dict[str, Any]:
        listed = entry.children(role_of, "variable")
        return {name: ranges.variable_range(each, role_of[name], sites) for name, each in listed}

    checks: dict[str, Check] = {
        "format": whole(1, FORMAT),
        "seed": whole(0, 2**32 - 1),
        "device": text,
        "ess": whole(1, 1_000_000),
        "method": one_of("modular", "full", "map"),
        "design_method": one_of("dcto", "two-step"),
        "sampler": one_of("auto", "hmc", "smc"),
        "max_seconds": positive,
        **dict.fromkeys(roles, _role),
        "series": text,
        **dict.fromkeys(("signals", "field"), names),
        "fidelity": model.fidelity,
        **dict.fromkeys(("runs", "measurements"), lambda entry: sources.table(entry, folder)),
        "simulator": lambda entry: simulator(
            entry, folder, [n for n in role_of if n not in axes] + level, outputs
        ),
        "ranges": variable_ranges,
        "constraints": lambda entry: ranges.constraints(entry, roles["design"] + roles["calibration"]),
        "joint": lambda entry: ranges.joint_priors(entry, roles["calibration"]),
        "group": text_or(text, names),
        "derived": lambda entry: model.derived(entry, (*role_of, *outputs)),
        "scatter": by_name(model.scatter, roles["design"], "design variable"),
        **model.checks_for(outputs, sites),
        "goals": by_name(lambda entry: goals(entry, folder, roles["controls"]), quantities, "output"),
        "at": lambda entry: sources.settings(entry, folder, roles["controls"]),
        "gap": lambda entry: model.gap(entry, quantities),
        "sweep": by_name(numbers, outputs + derived, "output"),
        "reliability": lambda entry: reliability(entry, folder, quantities, roles["controls"], sites),
        "invert": lambda entry: sources.inversion(entry, folder),
    }
    # A misspelt "outputs" is better reported as such than as a study with no outputs.
    replace(top, value=dict.fromkeys(top.value)).fields(dict.fromkeys(checks, id), required=["outputs"])
    group = names(entries["group"]) if "group" in entries else []
    _require_roles(roles | {"derived": derived, "group": group})
    given = top.fields(checks) | roles
    # A section whose lines are all commented out sets nothing.
    return {key: value for key, value in given.items() if value != {}}


def _role(entry: Entry) -> list[str]:
    if isinstance(entry.value, dict):
        entry.refuse(f'must be a list of names, such as {entry.key} = ["a", "b"]. Ranges go under [ranges].')
    return names(entry)


def _require_roles(roles: Mapping[str, list[str]]) -> None:
    inputs = sum(len(roles[role]) for role in ROLES)
    if not roles["outputs"] or not inputs:
        raise InputError("name at least one output, and one input in controls, calibration or design.")
    limits.require_within("input variables", inputs, limits.MAX_VARIABLES)
    limits.require_within("outputs", len(roles["outputs"]), limits.MAX_OUTPUTS)
    seen: dict[str, str] = {}
    for role, listed in roles.items():
        for name in listed:
            if seen.setdefault(name, role) != role:
                raise InputError(f'"{name}" is in both {seen[name]} and {role}. Give each name one role.')


def _require_coherent(study: Study) -> None:
    given = study.given
    if ("runs" in given) == ("simulator" in given) and study.budget is None:
        raise InputError('give either runs = "a file" or a [simulator] section. Both need a "budget" there.')
    if "invert" in given:
        _require_inversion(study)
    elif "simulator" in given:
        _require_simulator(study)
    for name in (name for key in given.get("joint", {}) for name in key if name in given.get("ranges", {})):
        raise InputError(f'"{name}" has both a range and a joint prior. Remove one of the two.')
    for name, each in given.get("ranges", {}).items():
        if form_of(each) == "PerGroup" and "group" not in given:
            advice = 'Name its column, as in group = "specimen".'
            raise InputError(f'"{name}" is per_group, but the study has no group. {advice}')
    for key in study.picked("goals", "max_seconds") if "reliability" in given else ():
        raise InputError(f'[reliability] cannot go with "{key}". Remove one of the two.')
    if "goals" in given and not given["design"]:
        raise InputError("there are goals, but nothing to choose. Move a variable into design = [...].")
    for key in study.picked("sweep", "at", "gap", "design_method"):
        if "goals" not in given:
            raise InputError(f'"{key}" has no effect without goals. Add them under [goals].')
    if len(given.get("sweep", ())) > 1:
        raise InputError("[sweep] names several outputs. Sweep one, and give the others goals.")
    for key in study.picked("design_method", "max_seconds") if "sweep" in given else ():
        raise InputError(f'a sweep takes no "{key}". Remove one of the two.')
    if given.get("method") == "map" and ("max_seconds" in given or given.get("sampler", "auto") != "auto"):
        raise InputError('method = "map" does not sample, so it takes no "sampler" and no "max_seconds".')


def _require_simulator(study: Study) -> None:
    simulator: Simulator = study.given["simulator"]
    if study.given.get("signals") and (simulator.count or "invert" in study.given):
        raise InputError("signals reach the simulator only with curve = true or a budget, in [simulator].")
    if study.levels and not simulator.budget:
        raise InputError('with [fidelity], give [simulator] a "budget", so that each run\'s level is chosen.')
    if simulator.curve and (study.series is None or simulator.count is not None or not simulator.function):
        raise InputError(
            'a curve is a function that is called directly. It needs a "series", and no "count".'
        )
    for key in ("emulator", "method") if simulator.budget else ():
        if study.given.get(key, "modular") != "modular":
            raise InputError(f'a "budget" cannot go with "{key}". Remove that, or give a "count" instead.')
    if simulator.budget or simulator.count:
        require_ranges(study, [] if "runs" in study.given else study.run_inputs)
    elif not simulator.function:
        raise InputError(
            'a program or an FMU is run a set number of times. Give [simulator] a "count" or a "budget", '
            "such as 100."
        )
    elif any(
        (simulator.timeout, simulator.journal, simulator.dask, simulator.slurm, study.picked("emulator"))
    ):
        raise InputError(
            'a function without a "count" is called directly, so it takes no timeout, journal, cluster or '
            "emulator."
        )
    else:
        require_ranges(study, study.given["calibration"] if "measurements" in study.given else study.inputs)


def _require_inversion(study: Study) -> None:
    given = study.given
    problem = ("outputs", *ROLES, "series", "ranges", "constraints")
    for key in given:
        if key not in (*problem, "format", "seed", "device", "simulator", "invert"):
            raise InputError(f'an inversion takes no "{key}". It needs a [simulator], ranges and outputs.')
    if given["design"] or set(given["controls"]) - {study.series}:
        raise InputError("an inversion has all its variables in calibration = [...].")
    if study.budget is not None:
        raise InputError('an inversion has its "budget" under [invert]. Remove the one under [simulator].')
    if given["simulator"].count is not None:
        raise InputError('an inversion makes as many runs as its "budget". Remove "count" from [simulator].')
    require_ranges(study, given["calibration"])


def require_ranges(study: Study, variables: list[str]) -> None:
    for name, given in study.ranges(variables).items():
        if given is None or getattr(given, "arguments", {}).get("prior", ()) is None:
            advice = f"Under [ranges], add {name} = [low, high]."
            raise InputError(f'"{name}" has no runs to take a range from. {advice}')
