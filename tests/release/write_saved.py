"""Write `saved/` with release 0.1.0, and record what that release gives for each file.

The files are evidence of what the release wrote, so any other code is refused. To add one:

    mkdir released && git archive a897752 | tar -x -C released
    cp -r tests/release released/tests/
    (cd released && ../.venv/bin/python -m tests.release.write_saved)

Then copy back the new files. An archive or a journal that exists is kept.
"""

import hashlib
import inspect
import json
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import dcto_torch as dt
from tests.release import cases, commands, signatures
from tests.release.archives import ARCHIVES, SAVED, opened
from tests.release.journals import FINISHED, JOURNALS
from tests.release.observe import observed, plain

RELEASE_DIGEST = "e816430f1b72c8379a240dc6f3952d772556c0c7c6f5b8b2c4e8108cf96d050c"
RESULTS = (dt.Calibration, dt.Design, dt.ParetoBands, dt.Inversion)
CROSS_VALIDATED = ("modular", "function", "full", "several_outputs", "noise_covariance", "series_of_dates")


def source_digest():
    package = Path(dt.__file__).parent
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))).hexdigest()


def write(name, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (SAVED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def public_callables():
    for root, module in signatures.MODULES.items():
        for name in module.__all__:
            value = getattr(module, name)
            if value not in (*RESULTS, dt.InputError):
                yield f"{root}.{name}"
            if inspect.isclass(value):
                for member, method in inspect.getmembers(value, inspect.isroutine):
                    is_ours = str(getattr(method, "__module__", "")).startswith("dcto_torch")
                    # BoTorch's decorator hides where `forward` was written.
                    if not member.startswith("_") and (is_ours or member == "forward"):
                        yield f"{root}.{name}.{member}"
    for view in ("model", "matched"):
        yield from (f"{view}.{name}" for name in ("posterior", "condition_on_observations", "subset_output"))
    yield from ("model.unpooled", "model.moment_matched")


def write_archives():
    records, validations = {}, {}
    for name, (make, _) in ARCHIVES.items():
        if not (SAVED / f"{name}.dcto").exists():
            make().save(SAVED / f"{name}.dcto")
        records[name] = observed(opened(name))
    for name in CROSS_VALIDATED:
        validation = opened(name).cross_validate()
        validations[name] = plain({part: getattr(validation, part) for part in ("runs", "measurements")})
    write("archives", records)
    write("cross_validation", validations)


def write_journals():
    records = {}
    for name, (function, call) in JOURNALS.items():
        path, calls = SAVED / f"{name}.jsonl", []

        def interrupted(function=function, calls=calls, **inputs):
            if len(calls) > FINISHED:
                raise KeyboardInterrupt
            return function(**inputs)

        interrupted.__name__, interrupted.__qualname__ = function.__name__, function.__qualname__
        if not path.exists():
            with suppress(KeyboardInterrupt):
                call(cases.counted(interrupted, calls), path)
        with tempfile.TemporaryDirectory() as folder:
            runs = call(function, shutil.copy(path, folder))
        # An inversion may choose other runs from here on. A design was fixed when it began.
        kept = runs[:FINISHED] if name.startswith("invert") else runs
        records[name] = plain(kept.assign(failure=kept.failure != ""))
    write("journals", records)


def write_study_data(folder):
    measured = cases.measurements().assign(error=0.01).round(6)
    runs, decays = cases.runs().round(6), cases.series(np.arange(12.0))
    tables = {
        "runs": runs,
        "measurements": measured,
        "two": measured[:2],
        "points": pd.DataFrame({"load": [0.6, 0.8], "depth": [1.3, 1.6]}),
        "gauge": cases.tank(**cases.TANK_TRUTH).reset_index(),
        "decays": decays.runs.round(6),
        "decay": decays.measurements.round(6),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    with pd.ExcelWriter(folder / "lab.xlsx") as book:
        runs.to_excel(book, sheet_name="Runs", index=False)
        measured.to_excel(book, sheet_name="Rig", index=False, startrow=2)


def write_studies():
    """The data, a study as `init` writes it, and the journals that the studies leave."""
    studies = SAVED / "studies"
    if not (studies / "lab.xlsx").exists():
        write_study_data(studies)
    with tempfile.TemporaryDirectory() as scratch:
        folder = commands.copy_studies(studies, Path(scratch))
        if not (folder / "guessed.toml").exists():
            files = [folder / "runs.csv", folder / "measurements.csv"]
            commands.printed("init", *files, "--out", folder / "guessed.toml")
        for name in ("function", "program"):
            commands.printed("next", folder / f"{name}.toml")
        commands.printed("run", folder / "inversion.toml")
        for path in [folder / "guessed.toml", *folder.glob("*.jsonl")]:
            if not (studies / path.name).exists():
                shutil.copy(path, studies)


if __name__ == "__main__":
    if source_digest() != RELEASE_DIGEST:
        raise SystemExit(f"{Path(dt.__file__).parent} is not release 0.1.0.\n\n{__doc__}")
    write("names", {root: module.__all__ for root, module in signatures.MODULES.items()})
    write("signatures", {path: signatures.parameters(signatures.find(path)) for path in public_callables()})
    write_archives()
    write_journals()
    write_studies()
