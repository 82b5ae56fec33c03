"""The settings of a study, written as the user would write them."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import pandas as pd
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch.distributions import Distribution

from dcto_torch.gp.modules import module_name
from dcto_torch.inference.settings import Settings
from dcto_torch.problem.fitted_model import is_botorch_model
from dcto_torch.problem.forms import Joint
from dcto_torch.problem.scipy_priors import SciPyPrior, is_from_scipy
from dcto_torch.problem.specification import Specification

# A longer list would bury the code around it.
_MOST_ITEMS = 40


def variables(spec: Specification) -> pd.DataFrame:
    rows = {
        name: [role, *_ends(spec, name), _given(given)]
        for role in ("controls", "calibration", "design")
        for name, given in spec.arguments[role].items()
    }
    columns = ["role", "low", "high", "given as"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("variable")


def _ends(spec: Specification, name: str) -> tuple[float, float]:
    variable = spec.variables[name]
    return (variable.low, variable.high) if variable.categories is None else (float("nan"), float("nan"))


def of_problem(spec: Specification) -> dict[str, str]:
    given = spec.arguments
    facts = {"outputs": ", ".join(spec.outputs)}
    for role in ("runs", "measurements"):
        if given[role] is not None:
            source = "" if given[role].label == role else f" of {given[role].label}"
            count = spec.fields.rows.size if role == "runs" and spec.fields else len(getattr(spec, role))
            facts[role] = f"{count:,} rows{source}"
    for name in (
        "simulator",
        "transform",
        "noise_sd",
        "noise",
        "discrepancy",
        "emulator",
        "series",
        "field",
        "fidelity",
        "group",
        "derived",
        "scatter",
    ):
        if given[name] is not None:
            facts[name] = code(given[name])
    if given["noise_covariance"] is not None:
        facts["noise_covariance"] = "given as a matrix"
    return facts | ({"constraints": code(given["constraints"])} if given["constraints"] else {})


def call(verb: str, settings: Settings) -> dict[str, str]:
    arguments = {"method": settings.method, "ess": settings.ess, **settings.options, "seed": settings.seed}
    return {verb: ", ".join(f"{name}={json.dumps(value)}" for name, value in arguments.items())}


def code(value: Any) -> str:
    """Returns an option with the arguments that differ from their defaults."""
    if is_dataclass(value):
        pairs = [(field, getattr(value, field.name)) for field in fields(value)]
        changed = [f"{field.name}={code(item)}" for field, item in pairs if code(item) != code(field.default)]
        return f"{type(value).__name__}({', '.join(changed)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {code(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join([*map(code, value[:_MOST_ITEMS]), *['...'] * (len(value) > _MOST_ITEMS)])}]"
    if isinstance(value, SciPyPrior) or is_from_scipy(value):
        frozen = getattr(value, "frozen", value)
        given = [
            *map(code, getattr(frozen, "args", ())),
            *(f"{k}={code(v)}" for k, v in getattr(frozen, "kwds", {}).items()),
        ]
        name = frozen.dist.name if hasattr(frozen, "dist") else type(frozen).__name__
        return f"{name}({', '.join(given) or '...'})"
    if isinstance(value, Distribution):
        return _distribution(value)
    if isinstance(value, Kernel | Mean) or is_botorch_model(value):
        return f"a {module_name(value)}"
    if callable(value):
        return f"the function {getattr(value, '__name__', type(value).__name__)}"
    if hasattr(value, "tolist"):
        return code(value.tolist())
    return f"{value:.7g}" if isinstance(value, float) else repr(value)


def _distribution(prior: Distribution) -> str:
    try:
        names = ["loc", "covariance_matrix"] if hasattr(prior, "precision_matrix") else prior.arg_constraints
        parts = [f"{name}={code(getattr(prior, name))}" for name in names]
    except (NotImplementedError, AttributeError):
        parts = []
    return f"{type(prior).__name__}({', '.join(parts) or '...'})"


def _given(given: Any) -> str:
    if given is None:
        return "the span of the data"
    if isinstance(given, Joint):
        return f"{code(given.prior)}, of {', '.join(given.names)}"
    return "a range" if isinstance(given, tuple | list) else code(given)
