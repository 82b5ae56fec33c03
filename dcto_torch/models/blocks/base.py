"""What every block of the likelihood can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from dcto_torch.inference.parameters import Values


class View:
    """How a block finds its own parameters among the model's. Here they are the model's."""

    def __call__(self, values: Values) -> Values:
        return values

    def key(self, name: str) -> str:
        """Returns the model's name for one of the block's groups of parameters, members or labels."""
        return name


@dataclass(frozen=True, kw_only=True, eq=False)
class Block(ABC):
    """A batch of independent factors, one for each of the `members`, such as the outputs of an experiment.

    A parameter whose `block` is a member matters to that factor alone. With no members, the factors may each
    depend on any parameter. `footprint` is roughly how many numbers one evaluation needs.
    """

    footprint: int
    members: tuple[str, ...] = ()
    view: View = field(default_factory=View)

    is_given: ClassVar[bool] = False
    """True if it is known before the measurements are, so that their evidence is conditional on it."""

    @abstractmethod
    def log_likelihoods(self, values: Values) -> Tensor:
        """Returns the log of each factor, along a last axis, for the model's `values`."""

    def simplified(self, values: Values) -> "Block":
        """Returns a block that is close to this one near the `values`.

        It is far cheaper if this one `can_simplify`.
        """
        return self

    @property
    def can_simplify(self) -> bool:
        return False

    @property
    def unaveraged(self) -> "Block":
        """The block for values in which any choice between models has been drawn."""
        return self
