"""A state-aware calibration parameter: θ_c(x, t_d) is a GP, seen through the parameter's own prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, inverse_root, outer, times
from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.gp.families import Matern
from dcto_torch.gp.points import Points
from dcto_torch.problem.priors import Prior
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable, sobol


@dataclass(frozen=True)
class Field:
    """u(site) = k(site, knots) Wᵀ w with w ~ N(0, I), and θ_c = `prior.value(u)`.

    u is standard normal at each knot, so there θ_c has exactly the prior that the user gave.
    """

    prior: Prior
    scaling: Scaling
    columns: tuple[int, ...]
    kernel: FactoredCovariance
    knots: Tensor
    root: Tensor
    labels: tuple[str, ...]

    @classmethod
    def of(cls, variable: Variable, spec: Specification, device: torch.device) -> "Field":
        assert variable.varying is not None
        over, lengthscale = variable.varying.over, variable.varying.lengthscale
        # Three knots or more to a lengthscale along one input; several inputs must share a budget.
        count = min(max(round(4.5 / lengthscale) + 1, 6) * len(over) ** 2, 64)
        if len(over) == 1:
            knots = torch.linspace(0, 1, count, dtype=torch.float64, device=device).unsqueeze(-1)
        else:
            knots = sobol(count, len(over), device)
        kernel = FactoredCovariance(
            Matern(3), knots.new_ones(1), knots.new_full((1, len(over)), 1.5 / lengthscale**2)
        )
        root = inverse_root(add_diagonal(kernel(Points.of(knots), Points.of(knots)), knots.new_tensor(1e-10)))
        places = [
            ", ".join(f"{name}={value:.6g}" for name, value in zip(over, knot, strict=True))
            for knot in spec.scaling_of(over).unscale(knots).tolist()
        ]
        labels = tuple(f"{variable.name}[{place}]" for place in places)
        columns = tuple(spec.column_of(name) for name in over)
        return cls(variable.prior, spec.scaling_of([variable.name]), columns, kernel, knots, root[0], labels)

    def __call__(self, sites: Points, weights: Tensor) -> Tensor:
        """Returns unit-scaled θ_c, `... x p x 1`, for `... x knots` weights."""
        where = Points(tuple(sites.columns(slice(j, j + 1)) for j in self.columns)).dense()
        return self.scaling.scale(self._physical(where, weights).unsqueeze(-1))

    def report(self, weights: Tensor) -> dict[str, Tensor]:
        """Returns θ_c at each knot, in physical units."""
        return dict(zip(self.labels, self._physical(self.knots, weights).unbind(-1), strict=True))

    def _physical(self, where: Tensor, weights: Tensor) -> Tensor:
        features = outer(self.kernel(Points.of(where), Points.of(self.knots)).squeeze(-3), self.root)
        return self.prior.value(times(features, weights))
