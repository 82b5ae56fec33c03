"""One wave of runs as a table, for a simulator that we cannot call."""

import numpy as np
import pandas as pd

from dcto_torch import clock
from dcto_torch.active.focus.pilot import pilot_from_draws
from dcto_torch.active.focus.purpose import Purpose
from dcto_torch.active.focus.refocusing import pilot_of_table
from dcto_torch.active.focus.spending import failed_among
from dcto_torch.active.focus.variance_reduction import next_wave
from dcto_torch.errors import InputError
from dcto_torch.inference.settings import Settings
from dcto_torch.models.emulator.focused import FocusedEmulator
from dcto_torch.models.fit import Fit
from dcto_torch.problem import checks
from dcto_torch.problem.specification import Specification

# A focused emulator takes in no more than twice as many.
_MOST_AT_ONCE = 1_000


def next_runs(
    spec: Specification,
    count: int,
    settings: Settings,
    fit: Fit | None = None,
    purpose: Purpose | None = None,
) -> pd.DataFrame:
    """Chooses `count` runs by the score of an `Expensive` simulator's waves.

    A `fit` lends its emulator and draws if it is focused, and its knowledge of where runs failed.
    """
    if (count := checks.whole(count, "n", 1)) > _MOST_AT_ONCE:
        raise InputError(
            f"Too many runs to choose at once: {count:,}, where the limit is {_MOST_AT_ONCE:,}. Each wave "
            "should build on the last, so make some, calibrate again, and ask for more."
        )
    if spec.runs is None:
        raise InputError(
            "Runs are chosen to improve an emulator of a table of runs, and this problem has none."
        )
    names, generator = list(spec.run_columns), settings.generator(f"next runs after {len(spec.runs)}")
    clock.stage("looking at the posterior")
    if fit is not None and isinstance(fit.compiled.simulator_model, FocusedEmulator):
        pilot = pilot_from_draws(fit.compiled, fit.coordinates, generator)
    else:
        pilot = pilot_of_table(spec, settings.device, generator)
    known = np.empty((0, len(names))) if fit is None or fit.spending is None else fit.spending.failed
    failed = failed_among(spec, known, spec).to(settings.device)
    chosen = next_wave(pilot, count, failed, purpose and purpose(pilot), generator)
    return spec.reading.named(
        pd.DataFrame(chosen.cpu().numpy(), columns=names).drop(columns=list(spec.unsimulated))
    )
