"""What an experiment function returned, as rows of a measurements table."""

from typing import Any

import numpy as np

from dcto_torch.errors import InputError
from dcto_torch.problem.specification import Specification
from dcto_torch.simulation.outcome import UNNAMED, Outcome


def columns_from(spec: Specification, settings: dict[str, float], outcome: Outcome) -> dict[str, Any]:
    """The settings beside the outputs. A series without an index is taken at the times of the runs."""
    outputs = dict(outcome.outputs)
    if len(outputs) == len(spec.outputs) == 1 and UNNAMED in outputs:
        outputs = {spec.outputs[0]: outputs[UNNAMED]}
    elif UNNAMED in outputs:
        raise InputError(f"It must return a dict with {', '.join(spec.outputs)}.")
    if spec.series is None:
        if any(values.ndim for values in outputs.values()):
            raise InputError("It must return one number for each output, as the problem has no series=.")
    elif outcome.times is not None:
        outputs[spec.series] = outcome.times.to_numpy()
    elif spec.series not in outputs:
        if spec.runs is None:
            raise InputError(f'It must return a pandas Series indexed by "{spec.series}".')
        outputs[spec.series] = np.unique(spec.runs[spec.series])
    # The settings that the rig reports having used are truer than those that it was asked for.
    return settings | outputs


def gave_nothing(outcome: Outcome) -> bool:
    return all(np.isnan(values).all() for values in outcome.outputs.values())


def shown(outcome: Outcome) -> str:
    """All that was returned, at full precision, so that a result which cannot be used is not lost."""
    named = {name: values.tolist() for name, values in outcome.outputs.items()}
    return repr(named.get(UNNAMED, named))
