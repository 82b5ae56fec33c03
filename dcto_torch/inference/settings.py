"""The arguments that every verb shares."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import generator_for
from dcto_torch.gp.sizing import keep_freed_pieces
from dcto_torch.inference.chains import Chains, Minor, Reporter, Task, last_of
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.stock import kernel_name
from dcto_torch.inference.samplers.choice import BatchedSampler, Sampler, sampler_for
from dcto_torch.problem import checks

# Stan's default number of draws, so that a small `ess` never stops a slow chain sooner.
_LEAST_CAP = 4_000
_DEFAULT_DEVICE = "cpu"

Device = str | torch.device | None


@dataclass(frozen=True)
class Settings:
    """All that is needed, with the problem, to repeat a call.

    `options` are its other arguments that matter. `sampler` is not saved: its name is among the options.
    """

    method: str
    seed: int
    ess: int
    device: torch.device
    options: dict[str, int | str] = field(default_factory=dict)
    sampler: Sampler = field(default=BatchedSampler(), compare=False)

    @classmethod
    def checked(
        cls, method: str, seed: Any, ess: Any, device: Device, sampler: Any = "auto", /, **options: int | str
    ) -> "Settings":
        """Checks the user's settings.

        With no `seed`, one is drawn and kept, so that any result can be repeated.
        """
        seed = secrets.randbelow(2**31) if seed is None else checks.whole(seed, "seed", 0)
        chosen = sampler_for(sampler)
        if sampler != "auto":
            options["sampler"] = sampler if isinstance(sampler, str) else kernel_name(sampler)
        return cls(method, seed, checks.whole(ess, "ess", 1), usable_device(device), options, chosen)

    def generator(self, purpose: str) -> torch.Generator:
        return generator_for(self.seed, purpose, self.device)

    def sample(
        self,
        density: Density,
        report: Reporter,
        purpose: str,
        hint: Tensor | None = None,
        minor: Minor | None = None,
    ) -> Chains:
        keep_freed_pieces()
        cap = int(self.options.get("max_draws", max(10 * self.ess, _LEAST_CAP)))
        task = Task(density, report, self.ess, cap, self.generator(purpose), hint, minor)
        return last_of(self.sampler.stages(task), task)


def usable_device(device: Device) -> torch.device:
    """Returns the device to work on. What is not sampled at length stays on the CPU under "auto"."""
    device = None if device == "auto" else device
    try:
        return torch.zeros(1, dtype=torch.float64, device=device or _DEFAULT_DEVICE).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as fault:
        reason = str(fault).splitlines()[0]
        raise InputError(
            f'device "{device}" cannot be used: {reason}. Give "cpu", "auto", or "cuda" with a GPU.'
        ) from None
