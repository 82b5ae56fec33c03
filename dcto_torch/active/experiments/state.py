"""What a campaign knows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dcto_torch.active.experiments.log import ExperimentLog
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.inference.settings import Settings
from dcto_torch.inference.smc.particles import Particles


@dataclass(frozen=True)
class CampaignState:
    """All that decides what a campaign does next. It is replaced whole, so a failed step changes nothing.

    `asks` counts the calls of `ask`. `gains` holds, for each of them that knew it, the experiments measured
    and the expected gain of one more.
    """

    log: ExperimentLog
    design_spec: DesignSpecification
    rule: str | Callable[..., Any]
    settings: Settings
    asks: int = 0
    population: Particles | None = None
    gains: tuple[tuple[int, float], ...] = ()
