"""Makes one run of an FMU. It is a script, which takes the folder that holds the job and gets the result."""

import json
import math
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

# How many times are recorded at most, and how many steps are taken, where nothing else says.
_STEPS = 1000


def simulated(job: dict[str, Any], folder: Path) -> np.ndarray:
    """Returns the times, then each output."""
    import fmpy

    unit = fmpy.extract(job["path"], str(folder / "unit"))
    description = fmpy.read_model_description(unit, validate=False)
    start, stop, step, own_solver = job["start"], job["stop"], job["step"], description.coSimulation
    inner, short, reached = step, 0.0, [-math.inf]
    if own_solver:
        # FMPy's interval between records is also a co-simulation's step. So it is short, and thinned after.
        fixed = own_solver.fixedInternalStepSize
        stated = fixed or getattr(description.defaultExperiment, "stepSize", None)
        inner = float(stated or fmpy.util.auto_interval(stop - start))
        step = step or inner * 2 ** max(math.ceil(math.log2((stop - start) / inner / _STEPS) - 1e-9), 0)
        inner = inner if fixed else step / math.ceil(step / inner - 1e-9)
        short = 0.0 if own_solver.canHandleVariableCommunicationStepSize else inner * (1 - 1e-6)

    def advances(time: float, _: Any) -> bool:
        """Stops the run if its time stands still. FMPy would retry a discarded step for ever."""
        before, reached[0] = reached[0], time
        return time > before or not own_solver

    outputs = job["outputs"].values()
    options = {"start_time": start, "stop_time": stop, "output_interval": inner, "step_finished": advances}
    options |= {"start_values": job["starts"], "output": [name for name, _ in outputs]}
    if job["signals"]:
        names = ["time", *list(job["signals"])[1:]]
        options["input"] = np.array(
            list(zip(*job["signals"].values(), strict=True)), [(name, float) for name in names]
        )
    recorded = fmpy.simulate_fmu(unit, False, record_events=False, debug_logging=False, **options)
    if (end := (times := recorded["time"])[-1]) < stop - short - 1e-9 * (stop - start):
        sys.exit(f"the unit stopped at time {end:g}, before its stop_time of {stop:g}.")
    grid = np.r_[start + step * np.arange(math.ceil((end - start) / step - 1e-6)), end] if step else times
    columns = (recorded[name].reshape(len(times), -1)[:, at] for name, at in outputs)
    return np.array([grid := np.unique(grid), *(np.interp(grid, times, each) for each in columns)])


if __name__ == "__main__":
    given = json.loads(Path(sys.argv[1], "job.json").read_text())
    sys.path[:] = given["imports"]
    try:
        np.save(Path(sys.argv[1], "result.npy"), simulated(given, Path(sys.argv[1])))
    except (Exception, SystemExit) as fault:
        print(str(fault) or repr(fault), file=sys.stderr)
    # A unit's exit handlers may crash, which would fail a finished run or hide the reason for a failure.
    os._exit(0 if Path(sys.argv[1], "result.npy").exists() else 1)
