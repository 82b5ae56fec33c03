"""Converts the settings of a call, and its draws, to plain data and back."""

from dataclasses import asdict
from typing import Any

from dcto_torch.inference.convergence import Convergence
from dcto_torch.inference.draws import Draws
from dcto_torch.inference.settings import Device, Settings, usable_device


def pack_settings(settings: Settings) -> dict[str, Any]:
    return {
        "method": settings.method,
        "seed": settings.seed,
        "ess": settings.ess,
        "options": settings.options,
    }


def unpack_settings(packed: dict[str, Any], device: Device) -> Settings:
    return Settings(packed["method"], packed["seed"], packed["ess"], usable_device(device), packed["options"])


def pack_draws(draws: Draws) -> dict[str, Any]:
    return {"names": list(draws.names), "values": draws.values, **asdict(draws.convergence)}


def unpack_draws(packed: dict[str, Any]) -> Draws:
    return Draws(tuple(packed["names"]), packed["values"], _convergence(packed))


def _convergence(packed: dict[str, Any]) -> Convergence:
    arrays = {name: packed[name] for name in ("ess", "r_hat", "tail_ess", "divergent", "is_minor")}
    return Convergence(**arrays, predictions=packed["predictions"] and _convergence(packed["predictions"]))
