"""The term seam: what reality asks of anything that is added to the simulator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Located, Source
from dcto_torch.inference.parameters import Values
from dcto_torch.models.parameters import Groups
from dcto_torch.models.terms.response import Response


@dataclass(frozen=True)
class Part:
    """A term's mean and covariance for given parameters.

    `of` is "simulator" or "discrepancy", and `embed` takes sites to the source's inputs. `at_inducing` is a
    quicker way to the source at the inducing points.
    """

    of: str
    source: Source
    embed: Callable[[Points], Points] = lambda sites: sites
    at_inducing: Callable[[], Located] | None = None


class Term(Protocol):
    """A Gaussian process over the sites, which may depend on its parameters and on the simulator."""

    @property
    def parameters(self) -> Groups: ...

    @property
    def uses_slopes(self) -> bool:
        """Whether it needs the simulator once more for each constant."""

    def parts(self, values: Values, response: Response) -> list[Part]:
        """Returns the independent processes whose sum it is, before any measurement counts."""
