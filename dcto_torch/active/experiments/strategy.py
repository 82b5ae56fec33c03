"""The strategy for real experiments: update a few posterior draws, and let a score choose by them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np
import torch

from dcto_torch.active.experiments.conditions import Conditions
from dcto_torch.active.experiments.history import Experiments
from dcto_torch.active.history import Suggestion
from dcto_torch.active.loop import EXHAUSTED, SETTLED, Strategy
from dcto_torch.inference.parameters import Values
from dcto_torch.inference.settings import Settings
from dcto_torch.inference.smc.particles import SIZE, Particles, updated_particles
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.density import calibration_density
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.fit import Fit

# Draws in each chain, after its warm-up. They only rank experiments, and need not pass a test of convergence.
_SHORT_CHAIN = 16


@dataclass(frozen=True)
class Situation:
    """What a score may use: the history, the model, posterior draws in random order, and random numbers."""

    history: Experiments
    compiled: CompiledModel
    values: Values
    settings: Settings
    generator: torch.Generator
    conditions: Conditions


class Scored(Protocol):
    """The experiments on offer at one ask. `gain` is what the best is expected to bring."""

    gain: float

    def choose(self, count: int) -> Iterator[list[float]]:
        """Yields the settings of so many, each allowing for those before it. It ends early if none is new."""


class Score(Protocol):
    """What experiments are for. A new purpose is a new score, and needs no change to the loop."""

    def __call__(self, situation: Situation) -> Scored: ...


Kind = TypeVar("Kind", bound=Score)


@dataclass
class Experimenting(Generic[Kind]):
    """Holds what lasts from one ask to the next: the emulator, which is fitted once, and the particles."""

    score: Kind
    settings: Settings
    simulator_model: SimulatorModel | None = None
    particles: Particles | None = None

    def compiled(self, history: Experiments) -> CompiledModel:
        if self.simulator_model is None:
            self.simulator_model = simulator_model_for(history.start, self.settings.device)
        return compile_problem(history.spec, self.simulator_model, self.settings.device)

    def gain(self, history: Experiments) -> float:
        """Returns the gain expected of one more experiment, and leaves the next suggestion as it would be."""
        return self._scored(history, Conditions())[0].gain

    def suggest(
        self, history: Experiments, most: int, conditions: Conditions | None = None
    ) -> Suggestion | str:
        scored, particles = self._scored(history, conditions or Conditions())
        with torch.no_grad():
            points = np.array(list(scored.choose(most)))
        self.particles = particles
        return Suggestion(points, "ask", scored.gain) if len(points) else EXHAUSTED

    def _scored(self, history: Experiments, conditions: Conditions) -> tuple[Scored, Particles]:
        compiled, rows = self.compiled(history), len(history.rows())
        # The count of rows keeps apart the streams of campaigns that are started afresh on a growing file.
        generator = self.settings.generator(f"ask {history.asks} after {rows}")
        with torch.no_grad():
            particles = self._updated(compiled, rows, generator)
            order = torch.randperm(len(particles.positions), generator=generator, device=generator.device)
            values = compiled.values_at(particles.positions[order])
            return self.score(
                Situation(history, compiled, values, self.settings, generator, conditions)
            ), particles

    def _updated(self, compiled: CompiledModel, rows: int, generator: torch.Generator) -> Particles:
        density, earlier = calibration_density(compiled), self.particles
        if density.hierarchy is None or (earlier is not None and earlier.rows == rows):
            return updated_particles(earlier, density, rows, generator)
        # Each new group brings new parameters, which no reweighting can supply. Nor can the particles start
        # again from the mode, which in a hierarchy is far from where its mass lies.
        short = replace(self.settings, ess=SIZE, options={"max_draws": _SHORT_CHAIN})
        draws = Fit.sampled(compiled, short).coordinates
        positions = draws[torch.arange(SIZE, device=draws.device) * len(draws) // SIZE]
        return Particles(positions, density(positions), rows)


@dataclass(frozen=True)
class UntilNoGain:
    """Follows a strategy until the gain that it expects has been below `least` at two asks in a row."""

    strategy: Strategy[Experiments]
    least: float

    def suggest(self, history: Experiments, most: int) -> Suggestion | str:
        suggestion = self.strategy.suggest(history, most)
        if isinstance(suggestion, str) or suggestion.gain is None or not history.gains:
            return suggestion
        # One low value may be the draws' luck, or a model that has yet to be surprised.
        return SETTLED if max(suggestion.gain, history.gains[-1][1]) < self.least else suggestion
