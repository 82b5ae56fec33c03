"""`save` and `load`, for each kind of result."""

import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcto_torch.errors import InputError
from dcto_torch.storage import archive
from dcto_torch.storage.atomic import PathLike, checked_path
from dcto_torch.studies.provenance import remember_versions, versions_of
from dcto_torch.studies.saving.supplies import Supplies

if TYPE_CHECKING:
    from torch.distributions import Distribution

    from dcto_torch.studies.settings import Device

# By class, the kind in the archive. It is also the module here that has `pack` and `unpack` for it.
_KINDS = {
    "Calibration": "calibration",
    "Design": "design",
    "ParetoBands": "pareto",
    "Campaign": "campaign",
    "Inversion": "inversion",
}
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RuntimeError, AssertionError)


def save(result: Any, path: PathLike) -> None:
    """Write `result` to one file. An older file at `path` stays whole until the new one is."""
    kind = next(_KINDS[base.__name__] for base in type(result).__mro__ if base.__name__ in _KINDS)
    content = _module(kind).pack(result)
    archive.write(path, kind, content | {"versions": versions_of(result)})


def load(
    path: PathLike,
    simulator: Callable[..., Any] | None = None,
    *,
    discrepancy_mean: Callable[..., Any] | None = None,
    priors: "Mapping[str, Distribution] | None" = None,
    rule: Callable[..., Any] | None = None,
    device: "Device" = None,
) -> Any:
    """Whatever `.save(path)` wrote. Nothing is fitted or sampled again.

    An archive holds no code, so what was code is passed again. The error says if anything is missing.

    Args:
        path: the archive.
        simulator: the function, if the problem had `simulator=`.
        discrepancy_mean: the function, if the problem had `Discrepancy(mean=function)`.
        priors: by name, any prior that is not one of torch's or Pyro's own distributions.
        rule: the `rule` of a `Campaign`, if it was a class or a function.
        device: where the tensors live; the CPU by default, wherever the result was made.
    """
    kind, content = archive.read(path)
    source = checked_path(path)
    if kind not in _KINDS.values():
        raise InputError(
            f'{source.name} holds a "{kind}", which only a newer release knows. '
            "Upgrade dcto_torch from where you installed it."
        )
    supplies = Supplies(source.name, simulator, discrepancy_mean, priors or {}, rule, device)
    with archive.blaming(source, _DAMAGE):
        result = _module(kind).unpack(content, supplies)
        # A campaign goes on under the versions that are installed now.
        if kind != "campaign":
            remember_versions(result, content["versions"])
    return result


def _module(kind: str) -> Any:
    # Several dependencies add warning filters as they load.
    with warnings.catch_warnings():
        return import_module(f"{__package__}.{kind}")
