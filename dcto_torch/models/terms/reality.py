"""Reality, f(x, t_d) = η(x, θ_c, t_d) + δ(x, t_d), as a sum of terms."""

from dataclasses import dataclass, replace

from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import Values
from dcto_torch.models.terms.protocol import Part, Term
from dcto_torch.models.terms.simulator import SimulatorTerm


@dataclass(frozen=True)
class Reality:
    """The `simulator`, and the `terms` that are added to it. It `is_exact` if none of them is a GP.

    The `support` spans the sites, and the terms' covariances are worked out in that many `versions` at once.
    """

    simulator: SimulatorTerm
    terms: tuple[Term, ...]
    support: Points
    is_exact: bool
    versions: int = 1

    def parts(self, values: Values) -> list[Part]:
        """Returns the independent processes whose sum it is. The simulator's is the first."""
        response = self.simulator.response(values)
        first = Part("simulator", response.simulator, response.embed, lambda: response.located)
        return [first, *(part for term in self.terms for part in term.parts(values, response))]

    @property
    def uses_slopes(self) -> bool:
        """Whether a term needs the simulator once more for each constant."""
        return self.simulator.guessed_drifts is None and any(term.uses_slopes for term in self.terms)

    def frozen(self, values: Values) -> "Reality":
        """Returns a quick stand-in, which is close at the inducing points and near the `values`."""
        return replace(self, simulator=self.simulator.frozen(values, self.uses_slopes))

    def footprint(self, points: int, conditioned_on: int) -> int:
        """Returns roughly how many numbers one draw needs for the moments at that many points."""
        values, constants = len(self.simulator.source.nugget) * points, len(self.simulator.constants)
        size = self.versions * values * (conditioned_on + self.support.dimensions + constants)
        return size + self.simulator_footprint(points)

    def simulator_footprint(self, points: int) -> int:
        """Returns the part of that which the simulator and its slopes take."""
        simulator = self.simulator
        each = len(simulator.source.nugget) * points + simulator.model.footprint(points, False)
        return self.uses_slopes * len(simulator.constants) * each + simulator.footprint(points)
