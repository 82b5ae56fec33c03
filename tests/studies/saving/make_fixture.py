"""Write an archive of the current format, and what it must predict. A released fixture is never replaced."""

import json
from pathlib import Path

import dcto_torch as dt
from dcto_torch import examples
from dcto_torch.storage.archive import FORMAT

POINTS = {"mass": [0.7, 0.95, 1.2, 1.0], "gain": [0.0, 41.0, 70.0, 98.0]}

if __name__ == "__main__":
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
