"""What a laboratory cannot choose today, and what a batch must share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch

from dcto_torch.active.experiments.results import settings_of
from dcto_torch.active.planning.candidates import Allowed
from dcto_torch.digits import span
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import generator_for
from dcto_torch.problem import checks
from dcto_torch.problem.specification import Specification
from dcto_torch.tables import read_table

# Candidates by which it is seen whether the constraints leave any design.
_TRIED = 256


@dataclass(frozen=True)
class Conditions:
    """Some settings are `held` at a value, and a batch has the `same` value of some others."""

    held: Mapping[str, float] = field(default_factory=dict)
    same: tuple[str, ...] = ()

    @classmethod
    def checked(cls, spec: Specification, at: Any, same: Any) -> "Conditions":
        names, kind = settings_of(spec), "a setting of an experiment"
        checks.require_known(same := checks.names(() if same is None else same, "same"), names, "same", kind)
        if at is None or (isinstance(at, Mapping) and not at):
            return cls({}, same)
        checks.require_known(at if isinstance(at, Mapping) else (), names, "at", kind)
        if len(rows := spec.reading.some(read_table(at, "at"), names)) > 1:
            raise InputError(
                f'at has {len(rows)} rows. Give one value of each, as in {{"{rows.columns[0]}": ...}}.'
            )
        held = rows.iloc[0].to_dict()
        for variable in spec.select(list(held)):
            value, (low, high) = held[variable.name], variable.bounds
            if variable.levels is not None and not np.isclose(variable.levels, value).any():
                raise InputError(
                    f'at holds "{variable.name}" at {value:g}, which is not one of its listed values.'
                )
            if not low <= value <= high:
                raise InputError(
                    f'at holds "{variable.name}" at {value:g}, outside its range of {span(low, high)}.'
                )
        allowed = Allowed.of(spec, names, pd.DataFrame([held]))
        if allowed.settings(allowed.spanning(_TRIED, generator_for(0, "at", torch.device("cpu")))).empty:
            raise InputError("at leaves no design that keeps the constraints. Hold fewer of its variables.")
        return cls(held, tuple(name for name in same if name not in held))
