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
from dcto_torch.gp.randomness import lent_to_global
from dcto_torch.inference.density import Density, LogDensity
from dcto_torch.inference.driver import SHORTER, Segment
from dcto_torch.inference.kernels.hamiltonian import met_a_wall
from dcto_torch.inference.kernels.metropolis import jump, make_offers
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Mixture

KernelFactory = Callable[..., MCMCKernel]
# Enough for Stan's three phases of adaptation, which Pyro follows, since the start is already whitened.
_WARM_UP = 200
# The tries of a jump between modes. Together they cost less than one chain's trajectory.
_JUMP_TRIES = 8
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
        self._origin, self.factor, self._density, self._shift = start, factor, density, 0.0
        self._path: list[Tensor] = []
        self._divergences = 0
        self._kernel = factory(self._model) if needs_model(factory) else factory(potential_fn=self._potential)
        self._kernel.initial_params = {_SITE: torch.zeros_like(start)}
        with torch.enable_grad():
            self._kernel.setup(_WARM_UP)
            params = self._kernel.initial_params
            for _ in range(_WARM_UP):
                params = self._next(params)
        self._energy = float(self._potential(params))

    def run(self, density: LogDensity, position: Tensor, draws: int) -> tuple[Tensor, dict[int, Tensor]]:
        """Returns a chain's next `draws x parameters`, and by draw the paths that diverged."""
        whitened = torch.linalg.solve_triangular(self.factor, (position - self._origin)[:, None], upper=False)
        params, visited, diverged = {_SITE: whitened[:, 0]}, [], {}
        # A kernel may remember the energy of its last state. This constant makes that the energy of this one.
        self._density, self._shift = density, 0.0
        self._shift = self._energy - float(self._potential(params))
        if not math.isfinite(self._shift):
            return position.expand(draws, -1), {}
        if hasattr(self._kernel, "clear_cache"):
            self._kernel.clear_cache()
        with torch.enable_grad():
            for draw in range(draws):
                params = self._next(params)
                visited.append(params[_SITE].detach())
                # Pyro's kernels list the draws that diverged.
                count = len(self._kernel.diagnostics().get("divergences", ()))
                if count > self._divergences:
                    self._divergences, diverged[draw] = count, torch.stack(self._path)
        self._energy = float(self._potential({_SITE: visited[-1]}))
        return self._origin + torch.stack(visited) @ self.factor.T, diverged

    @property
    def has_trajectories(self) -> bool:
        return "divergences" in self._kernel.diagnostics()

    def _next(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        self._allowed = self.evaluations + _MOST_FOR_ONE_DRAW
        self._path = [self._placed(params).detach()]
        return self._kernel.sample(params)

    def _potential(self, params: dict[str, Tensor]) -> Tensor:
        clock.check()
        self.evaluations += 1
        if self.evaluations > self._allowed:
            raise InputError(
                f"The sampler {self._name} took over {_MOST_FOR_ONE_DRAW:,} steps for one draw, and was "
                "stopped. A wall or a step in the density, as a constraint or a failing simulator makes, "
                'shrinks its step size without end. Fix its step size, or give sampler="auto".'
            )
        self._path.append((position := self._placed(params)).detach())
        value = self._density(position.unsqueeze(0))[0]
        return self._shift - value.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _placed(self, params: dict[str, Tensor]) -> Tensor:
        return (self._origin + self.factor @ params[_SITE]).nan_to_num(0.0).clamp(-1e9, 1e9)

    def _model(self) -> None:
        flat = Normal(torch.zeros_like(self._origin), 1).mask(False).to_event(1)
        pyro.factor("density", -self._potential({_SITE: pyro.sample(_SITE, flat)}))


class StockChains:
    """A `Kernel` whose chains, at `positions`, share one stock kernel that is warmed up from a `centre`.

    A stock kernel stays in its mode. So where there are several, `jumps` carry the chains between them.
    """

    proposal = None

    def __init__(
        self,
        factory: KernelFactory,
        density: Density,
        centre: Tensor,
        factor: Tensor,
        positions: Tensor,
        jumps: Mixture | None,
        generator: torch.Generator,
    ) -> None:
        self.name, self._density, self._positions = kernel_name(factory), density, positions
        self._jumps, self._generator = jumps, generator
        with lent_to_global(generator):
            self._kernel = TunedKernel(factory, density.function, centre, factor)

    @property
    def gradients(self) -> int:
        return self._kernel.evaluations

    def advance(self, draws: int) -> Segment:
        if self._jumps is None:
            return self._run(draws)
        target, segments = TargetDensity(self._density, self._density), []
        for _ in range(draws):
            shape = (_JUMP_TRIES, 1, len(self._positions))
            (offer,) = make_offers(target, self._jumps, shape, self._generator)
            self._positions = jump(target.state(self._positions), offer, self._jumps)[0].position
            segments.append(self._run(1))
        return Segment.joined(segments)

    def shorten_steps(self) -> None:
        """Shrinks the coordinates that the kernel works in, which serves for any kernel."""
        self._kernel.factor = self._kernel.factor / SHORTER

    def _run(self, draws: int) -> Segment:
        with lent_to_global(self._generator):
            runs = [self._kernel.run(self._density.function, each, draws) for each in self._positions]
        coordinates = torch.stack([visited for visited, _ in runs])
        divergent = torch.full_like(coordinates[..., 0], 0.0 if self._kernel.has_trajectories else math.nan)
        for chain, (_, diverged) in enumerate(runs):
            for draw, path in diverged.items():
                divergent[chain, draw] = ~met_a_wall(path, *self._density.with_gradient(path))
        self._positions = coordinates[:, -1]
        return Segment(coordinates, divergent)


def needs_model(factory: KernelFactory) -> bool:
    """Says whether a kernel refuses a potential, which costs less than a traced model."""
    return "potential_fn" not in inspect.signature(factory).parameters
