"""Converts what the user wrote (ranges, priors, options and goals) to plain data and back."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch.distributions import Distribution

from dcto_torch.gp.modules import module_name
from dcto_torch.problem.counts import Counts
from dcto_torch.problem.curve import Curve
from dcto_torch.problem.fidelity import Fidelity
from dcto_torch.problem.fitted_model import is_botorch_model
from dcto_torch.problem.forms import Choice, Integer, Joint, Linear, Log, PerGroup, Truncated, Varying
from dcto_torch.problem.goals import Above, Below, Maximize, Minimize, Target
from dcto_torch.problem.noise import Noise
from dcto_torch.problem.options import Discrepancy, Emulator, Gap
from dcto_torch.problem.scipy_priors import is_from_scipy
from dcto_torch.studies.saving.priors import pack_prior, unpack_prior
from dcto_torch.studies.saving.supplies import Supplies

_CLASSES: dict[str, Any] = {
    option.__name__: option
    for option in (Above, Below, Maximize, Minimize, Target, Discrepancy, Emulator, Gap)
} | {
    option.__name__: option
    for option in (Choice, Counts, Fidelity, Integer, Joint, Linear, Log, Noise, PerGroup, Truncated, Varying)
}


def pack_option(value: Any, place: str = "") -> Any:
    """Returns `value` as plain data. `place` is the name by which `load` asks for code that it holds.

    Every field is written, defaults too, so that a later default cannot change what was meant.
    """
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Curve):
        return {"missing curve": function_name(value.function), "vectorized": bool(value.vectorized)}
    if isinstance(value, Distribution) or is_from_scipy(value):
        packed = pack_prior(value)
        return {"prior": packed} if packed else {"missing prior": place, "name": type(value).__name__}
    for name, option in _CLASSES.items():
        if isinstance(value, option):
            parts = {
                f.name: pack_option(
                    getattr(value, f.name), place if f.name == "prior" else f"{place}.{f.name}"
                )
                for f in fields(option)
            }
            return {"class": name, "fields": parts}
    if isinstance(value, Mapping):
        return {"by name": _pack_by_name(value, f"{place}." if place else "")}
    if isinstance(value, Kernel | Mean) or (place == "emulator" and is_botorch_model(value)):
        return {"missing module": place, "name": module_name(value)}
    if callable(value) and place.startswith("derived."):
        return {"missing derived": place.removeprefix("derived."), "name": function_name(value)}
    if callable(value) and place.count(".") > 1:
        return {"missing module": place, "name": f"function {function_name(value)}"}
    if callable(value):
        return {"missing function": place.replace(".", "_"), "name": function_name(value)}
    if hasattr(value, "tolist"):
        return pack_option(np.asarray(value.tolist()).tolist(), place)
    return tuple(pack_option(item, place) for item in value) if isinstance(value, Iterable) else float(value)


def unpack_option(packed: Any, supplies: Supplies) -> Any:
    """Inverts `pack_option`, taking any code from the `supplies`."""
    match packed:
        case tuple():
            return tuple(unpack_option(item, supplies) for item in packed)
        case {"prior": prior}:
            return unpack_prior(prior)
        case {"missing prior": place, "name": name}:
            return supplies.prior(place, name)
        case {"missing curve": name, "vectorized": vectorized}:
            given = supplies.function("simulator", name)
            return given if isinstance(given, Curve) else Curve(given, vectorized)
        case {"missing derived": quantity, "name": name}:
            return supplies.formula(quantity, name)
        case {"missing function": "simulator" | "discrepancy_mean" | "rule" as argument, "name": name}:
            return supplies.function(argument, name)
        case {"missing module": place, "name": name} if place.startswith(("emulator", "discrepancy.")):
            return supplies.module(place, name)
        case {"class": name, "fields": parts}:
            return _CLASSES[name](**{key: unpack_option(part, supplies) for key, part in parts.items()})
        case {"by name": items}:
            return _unpack_by_name(items, supplies)
    return packed


def _pack_by_name(options: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Stores a `Discrepancy` once, since outputs that were given the same one are modelled in one batch."""
    first_with: dict[int, str] = {}
    packed = {}
    for key, item in options.items():
        first = first_with.setdefault(id(item), key) if isinstance(item, Discrepancy) else key
        packed[key] = pack_option(item, f"{prefix}{key}") if first == key else {"same as": first}
    return packed


def _unpack_by_name(packed: dict[str, Any], supplies: Supplies) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key, item in packed.items():
        is_repeat = isinstance(item, dict) and "same as" in item
        options[key] = options[item["same as"]] if is_repeat else unpack_option(item, supplies)
    return options


def function_name(function: Any) -> str:
    """Returns a function's name for messages. Nothing is ever imported by it."""
    name = getattr(function, "__name__", type(function).__name__)
    return name if name.isidentifier() else "f"
