"""One ask: bring the particles up to date, value the experiments on offer, and choose among them."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dcto_torch.active.experiments.knowledge_gradient import Valued, Valuer
from dcto_torch.active.experiments.placing import Bench, control_candidates
from dcto_torch.active.experiments.rules import Wanted
from dcto_torch.active.experiments.state import CampaignState
from dcto_torch.design.exchange import Shortfalls, exchange
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.inference.parameters import select
from dcto_torch.inference.smc.particles import SIZE, updated_particles
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.posterior import calibration_density, values_at

_LEAST_DRAWS = 32


class Asking:
    """It changes nothing, so the expected `gain` can be read without asking."""

    @torch.no_grad()
    def __init__(self, state: CampaignState, compiled: CompiledModel) -> None:
        log, rows = state.log, len(state.log.rows())
        self._state, self._compiled = state, compiled
        # The count of rows keeps apart the streams of campaigns that are started afresh on a growing file.
        self._generator = generator = state.settings.generator(f"ask {state.asks} after {rows}")
        self._population = updated_particles(state.population, calibration_density(compiled), rows, generator)
        order = torch.randperm(SIZE, generator=generator, device=generator.device)
        self._values = values_at(compiled, self._population.positions[order])
        at = state.design_spec.settings(log.start) if state.design_spec.found is None else None
        self._bench = Bench(log, control_candidates(log, at, generator))
        self._own = state.settings.generator(f"worth {rows}")
        exchanged = exchange(
            state.design_spec, Conditional(compiled, self._values), self._valuing, self._own, is_rough=True
        )
        self._design_spec, self._valuer = exchanged.design_spec, exchanged.solution
        self._first = self._valuer.valued(self._bench)
        self.gain = self._first.gain

    @torch.no_grad()
    def after(self, count: int) -> CampaignState:
        """The state with that many more experiments pending."""
        state, bench = self._state, self._bench
        picked = torch.arange(max(2 * count, _LEAST_DRAWS), device=self._compiled.device) % SIZE
        wanted = Wanted(self._compiled, select(self._values, picked), self._design_spec, self._generator)
        for used in range(count):
            experiment = wanted.experiment(state.rule, bench, used, partial(self._valued, bench))
            bench = Bench(bench.log.with_pending(experiment), bench.controls)
        gains = (*state.gains, (len(state.log.measured()), self.gain))
        return replace(state, log=bench.log, asks=state.asks + 1, population=self._population, gains=gains)

    def _valuing(self, design_spec: DesignSpecification, _: Shortfalls) -> tuple[Valuer, Tensor]:
        compiled = self._compiled
        space = design_spec.space(compiled.spec, compiled.device)
        valuer = Valuer(compiled, self._values, space, design_spec.gap, self._bench, self._own)
        return valuer, valuer.best

    def _valued(self, bench: Bench) -> Valued:
        return self._first if bench is self._bench else self._valuer.valued(bench)
