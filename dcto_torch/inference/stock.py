"""Any Pyro `MCMCKernel` as a sampler. Such a kernel moves one chain, so the chains take turns with it."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import pyro
import torch
from pyro.distributions import Normal
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import choose, lent_to_global
from dcto_torch.inference.chains import Chains, Task, until_converged
from dcto_torch.inference.density import LogDensity
from dcto_torch.inference.doubts import doubt_of
from dcto_torch.inference.modes import find_modes
from dcto_torch.inference.proposal import geometry_of_modes
from dcto_torch.inference.transitions import State, TargetDensity, jump, make_offers

KernelFactory = Callable[..., MCMCKernel]

_CHAINS = 4
_WARM_UP = 200
_FIRST_DRAWS = 100
# The cap on a run at the default ESS, in evaluations of the density for all the chains together.
_MOST_EVALUATIONS = 200_000
# Ten times the deepest tree of NUTS. A kernel that needs more for one draw has shrunk its step to nothing.
_MOST_FOR_ONE_DRAW = 10_240
_JUMP_TRIES = 8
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


@dataclass(frozen=True)
class StockSampler:
    """A `Sampler`. Where there are several modes, our jumps carry the chains between them."""

    factory: KernelFactory

    def stages(self, task: Task) -> Iterator[Chains]:
        density, generator, name = task.density, task.generator, kernel_name(self.factory)
        survey, target = find_modes(density, 32, generator, task.hint), TargetDensity(density, density)
        modes, geometry = survey.modes, geometry_of_modes(survey.modes)
        positions = geometry.proposal.sample((64, _CHAINS), generator)
        picked = choose(density(positions) - geometry.proposal.log_prob(positions), generator)
        positions = positions.take_along_dim(picked[None, :, None], 0)[0]
        yield (start := Chains.on_the_way(positions, name))
        clock.stage("warming up")
        with lent_to_global(generator):
            kernel = TunedKernel(
                self.factory, density.function, modes.centres[modes.shares.argmax()], geometry.factor
            )

        def advance(draws: int) -> Tensor:
            nonlocal positions
            stretch, runs = draws if len(modes.shares) == 1 else 1, []
            for _ in range(draws // stretch):
                if len(modes.shares) > 1:
                    (offer,) = make_offers(target, geometry.proposal, (_JUMP_TRIES, 1, _CHAINS), generator)
                    positions = jump(target.state(positions), offer, geometry.proposal)[0].position
                with lent_to_global(generator):
                    runs.append(
                        torch.stack([kernel.run(density.function, each, stretch) for each in positions])
                    )
                positions = runs[-1][:, -1]
            return torch.cat(runs, dim=1)

        budget = _MOST_EVALUATIONS * max(task.ess / 400, 1)
        chains = yield from until_converged(
            advance, task, _FIRST_DRAWS, start, lambda _: kernel.evaluations > budget
        )
        yield replace(chains, doubt=doubt_of(density, survey, chains.coordinates))

    def mover(self) -> "StockMover":
        return StockMover(self.factory)


class StockMover:
    """A `Mover`: one transition of a stock kernel for each chain. It is tuned once, on a typical chain."""

    def __init__(self, factory: KernelFactory) -> None:
        self.factory, self.name = factory, kernel_name(factory)
        self._kernel: TunedKernel | None = None

    def move(
        self,
        target: TargetDensity,
        state: State,
        factor: Tensor,
        jump_rate: float,
        generator: torch.Generator,
    ) -> tuple[State, float]:
        density, before = target.density, state.position
        with lent_to_global(generator):
            if self._kernel is None:
                order = state.log_density.argsort(descending=True)
                typical = int(order[int(state.log_density.isfinite().sum()) // 2])
                self._kernel = TunedKernel(self.factory, density.of_chain(typical), before[typical], factor)
            after = torch.cat(
                [self._kernel.run(density.of_chain(i), each, 1) for i, each in enumerate(before)]
            )
        likeness = torch.cosine_similarity(before - before.mean(0), after - after.mean(0), dim=0)
        return target.state(after), float(likeness.max().clamp(min=0))
