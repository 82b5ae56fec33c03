"""The simulator's runs as a block, for an emulator whose hyperparameters are sampled."""

from dataclasses import dataclass

from torch import Tensor

from dcto_torch.inference.parameters import Values
from dcto_torch.models.blocks.base import Block
from dcto_torch.models.terms.sampled_emulator import SampledEmulator


@dataclass(frozen=True, kw_only=True, eq=False)
class RunsBlock(Block):
    """log p(y_s), given the emulator's hyperparameters."""

    emulator: SampledEmulator

    is_given = True

    def log_likelihoods(self, values: Values) -> Tensor:
        return self.emulator.log_likelihood(self.view(values)).unsqueeze(-1)
