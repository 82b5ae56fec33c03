"""What a result gives to ArviZ."""

from collections.abc import Sequence
from typing import Any

from dcto_torch.errors import InputError
from dcto_torch.inference.draws import Draws
from dcto_torch.problem.specification import Specification
from dcto_torch.reporting.arviz_data import arviz_data
from dcto_torch.version import __version__

LIBRARY = {"inference_library": "dcto_torch", "inference_library_version": __version__}


def draws_to_arviz(spec: Specification, parts: Sequence[Draws], seed: int) -> Any:
    posterior = {name: values for part in parts for name, values in zip(part.names, part.values, strict=True)}
    if not posterior:
        raise InputError("This problem has no uncertain parameter, so there are no draws to give to ArviZ.")
    observed = None if spec.measurements is None else spec.measurements[list(spec.outputs)].sort_index()
    return arviz_data(posterior, observed, LIBRARY | {"seed": str(seed)}, parts[0].convergence.diverging)
