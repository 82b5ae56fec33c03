"""Any Pyro `MCMCKernel` as a kernel of ours. It moves one chain, so the chains take turns with it."""

import inspect
import math
from collections.abc import Callable
from functools import partial

import pyro
import torch
from pyro.distributions import Normal
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.inference.density import LogDensity

KernelFactory = Callable[..., MCMCKernel]
_WARM_UP = 200
# Ten times the deepest tree of NUTS. A kernel that needs more for one draw has shrunk its step to nothing.
_MOST_FOR_ONE_DRAW = 10_240
_SITE = "position"


def kernel_name(factory: KernelFactory) -> str:
    return kernel_name(factory.func) if isinstance(factory, partial) else factory.__name__


class TunedKernel:
    """One instance of a stock kernel, warmed up on a `density` from a `start`, and then lent to any chain.

    It works in the coordinates that `factor` whitens, so its own adaptation starts from a good guess.
    """

    def __init__(
        self,
        factory: KernelFactory,
        density: LogDensity,
        start: Tensor,
        factor: Tensor,
    ) -> None:
        self.evaluations, self._allowed, self._name = 0, _MOST_FOR_ONE_DRAW, kernel_name(factory)
        self._origin, self._factor, self._density, self._shift = start, factor, density, 0.0
        self._kernel = factory(self._model) if needs_model(factory) else factory(potential_fn=self._potential)
        self._kernel.initial_params = {_SITE: torch.zeros_like(start)}
        with torch.enable_grad():
            self._kernel.setup(_WARM_UP)
            params = self._kernel.initial_params
            for _ in range(_WARM_UP):
                params = self._next(params)
        self._energy = float(self._potential(params))

    def run(self, density: LogDensity, position: Tensor, draws: int) -> Tensor:
        """`draws x parameters`: the next states of a chain that is at `position`."""
        whitened = torch.linalg.solve_triangular(
            self._factor, (position - self._origin)[:, None], upper=False
        )
        params, visited = {_SITE: whitened[:, 0]}, []
        # A kernel may remember the energy of its last state. This constant makes that the energy of this one.
        self._density, self._shift = density, 0.0
        self._shift = self._energy - float(self._potential(params))
        if not math.isfinite(self._shift):
            return position.expand(draws, -1)
        if hasattr(self._kernel, "clear_cache"):
            self._kernel.clear_cache()
        with torch.enable_grad():
            for _ in range(draws):
                params = self._next(params)
                visited.append(params[_SITE].detach())
        self._energy = float(self._potential({_SITE: visited[-1]}))
        return self._origin + torch.stack(visited) @ self._factor.T

    def _next(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        self._allowed = self.evaluations + _MOST_FOR_ONE_DRAW
        return self._kernel.sample(params)

    def _potential(self, params: dict[str, Tensor]) -> Tensor:
        clock.check()
        self.evaluations += 1
        if self.evaluations > self._allowed:
            raise InputError(
                f"The sampler {self._name} took over {_MOST_FOR_ONE_DRAW:,} steps for one draw, and was "
                "stopped. A wall or a step in the density, as a constraint or a failing simulator makes, "
                "shrinks its step "
                'size without end. Fix its step size, or give sampler="auto".'
            )
        position = self._origin + self._factor @ params[_SITE]
        value = self._density(position.nan_to_num(0.0).clamp(-1e9, 1e9).unsqueeze(0))[0]
        return self._shift - value.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _model(self) -> None:
        flat = Normal(torch.zeros_like(self._origin), 1).mask(False).to_event(1)
        pyro.factor("density", -self._potential({_SITE: pyro.sample(_SITE, flat)}))


def needs_model(factory: KernelFactory) -> bool:
    """A potential costs less than a traced model, but not every kernel takes one."""
    return "potential_fn" not in inspect.signature(factory).parameters
