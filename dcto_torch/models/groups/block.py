"""The measurements of groups as a block of the posterior."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dcto_torch.models.blocks.measurements import Measurements
from dcto_torch.models.groups.likelihood import Grouping, SharedLikelihood
from dcto_torch.models.likelihoods.protocol import LikelihoodFactory


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupedMeasurements(Measurements):
    """Its GPs are among the parameters, but for those that the `grouping` integrates out itself."""

    grouping: Grouping
    likelihood: LikelihoodFactory = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "likelihood", partial(SharedLikelihood.of, self.grouping, self.reality.simulator)
        )

    @classmethod
    def of(cls, plain: Measurements, grouping: Grouping) -> "GroupedMeasurements":
        kept: dict[str, Any] = vars(plain) | {
            "footprint": grouping.footprint(plain.reality),
            "members": (),
            "integrates": False,
        }
        return cls(**{name: value for name, value in kept.items() if name != "likelihood"}, grouping=grouping)
