"""Write archives of the current format, and what they must give. A released fixture is never replaced.

python -m tests.studies.saving.make_fixture
"""

import json
from pathlib import Path

import dcto_torch as dt
from dcto_torch import examples
from dcto_torch.storage.archive import FORMAT
from tests.release.observe import observed, plain
from tests.studies.saving import features

POINTS = {"mass": [0.7, 0.95, 1.2, 1.0], "gain": [0.0, 41.0, 70.0, 98.0]}


def seen(result):
    """A design whose draws were never asked for samples them after loading, so they are no part of it."""
    if not isinstance(result, dt.Design):
        return observed(result)
    fit = result.calibration
    members = {name: getattr(result, name) for name in ("recommended", "expected", "optimum")}
    points = fit.problem.measurements[[*fit.problem.controls, *fit.problem.design]]
    return plain(members | {"summary": fit.summary(), "predict": fit.predict(points)})


def write_features():
    folder, records = features.folder_of(), {}
    folder.mkdir(exist_ok=True)
    for name, (make, _) in features.FEATURES.items():
        make().save(folder / f"{name}.dcto")
        records[name] = seen(features.opened(name))
    lines = [f"{json.dumps(name)}: {json.dumps(record)}" for name, record in records.items()]
    (folder / "records.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_design():
    path = Path(__file__).with_name(f"format_{FORMAT}.dcto")
    best = dt.dcto(examples.vibration(), {"damping": dt.Target(0.3)}, ess=50, seed=0)
    best.save(path)
    kinds = ("reality", "simulator", "discrepancy", "measurement")
    expected = {
        "points": POINTS,
        "predictions": {of: best.calibration.predict(POINTS, of).to_dict("list") for of in kinds},
        "recommended": best.recommended,
        "means": best.summary()["mean"].to_dict(),
        "findings": [finding.code for finding in best.verdict()],
    }
    path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    write_design()
    write_features()
