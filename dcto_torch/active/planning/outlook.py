"""A posterior as a plan sees it: its experiments, and two ways in which its draws vary."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.randomness import normal
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.models.blocks.base import View
from dcto_torch.models.compiled import CompiledModel, Posterior
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.fit import Fit, PosteriorSample
from dcto_torch.models.joint import JointModel
from dcto_torch.models.linearised import local_covariance, moved
from dcto_torch.problem.specification import Specification

# In numbers, for the factors of all the draws: 80 MB.
_NUMBERS = 10_000_000
# The bounds on the draws about which the model is linearised, and on those that are pooled.
_LOCAL, _POOLED = (4, 24), (64, 400)
# In sds of the posterior. A shorter step would drown in a solver's error.
_STEP = 0.02


@dataclass(frozen=True, eq=False)
class Experiment:
    """One kind of experiment, by its model as it will be once measured. The `view` gives it its values.

    One with no measurements yet has further groups of parameters, which are `awaited`.
    """

    name: str
    compiled: CompiledModel
    view: View
    awaited: tuple[str, ...] = ()

    @property
    def spec(self) -> Specification:
        return self.compiled.spec

    def key(self, group: str) -> str:
        return f"{self.name}, awaited: {group}"


@dataclass(frozen=True)
class Batch:
    """Some draws of the whole posterior."""

    values: Values
    _known: dict[Experiment, Conditional] = field(default_factory=dict)

    def conditional(self, experiment: Experiment) -> Conditional:
        if experiment not in self._known:
            awaited = {group: self.values[experiment.key(group)] for group in experiment.awaited}
            self._known[experiment] = Conditional(experiment.compiled, experiment.view(self.values) | awaited)
        return self._known[experiment]


OfDraws = Callable[[Batch], Tensor]
"""Gives something for each draw, along the first axis."""


@dataclass(frozen=True)
class Outlook:
    """Holds draws of a `posterior`. It `is_whole` unless they rest on experiments that it lacks."""

    posterior: Posterior
    experiments: Mapping[str, Experiment]
    values: Values
    is_whole: bool

    @classmethod
    def of(
        cls, posterior: Posterior, values: Values, generator: torch.Generator, is_whole: bool = True
    ) -> "Outlook":
        names, experiments = posterior.models if isinstance(posterior, JointModel) else [""], {}
        for name, (model, view) in zip(names, posterior.experiments, strict=True):
            experiments[name] = Experiment(name, model, view)
            if not model.measured:
                model = compile_problem(model.spec.as_planned(), model.simulator_model, model.device)
                drawn = model.values_at(normal((count_of(values), model.parameters.dimensions), generator))
                shared = [
                    group for group, own in model.parameters.groups.items() if any(each.name for each in own)
                ]
                experiments[name] = own = Experiment(
                    name, model, view, tuple(g for g in drawn if g not in shared)
                )
                values = values | {own.key(group): drawn[group] for group in own.awaited}
        return cls(posterior, experiments, values, is_whole)

    @classmethod
    def of_fit(cls, fit: PosteriorSample, generator: torch.Generator) -> "Outlook":
        whole = fit.whole if isinstance(fit, Fit) and fit.whole is not None else fit
        is_part = isinstance(whole, Fit) and bool(whole.shared_with)
        return cls.of(whole.compiled, whole.evenly(_POOLED[1]), generator, not is_part)

    def experiment_of(self, fit: Fit) -> Experiment:
        return next(each for name, each in self.experiments.items() if name not in fit.shared_with)

    @property
    def can_be_linearised(self) -> bool:
        """With groups, the constants move only together with many latent values."""
        return self.is_whole and all(each.compiled.population is None for each in self.experiments.values())

    @cached_property
    def few(self) -> Batch:
        """The draws about which the model is linearised, and that give its GPs' covariances."""
        width = sum(self.values[name].shape[-1] for name in self.posterior.constant_groups)
        return Batch(
            self._spread(
                _NUMBERS // (1 + width) // self._footprint, (_LOCAL[0], _LOCAL[1] // (1 + 2 * self._is_slow))
            )
        )

    def local(self, of_draws: OfDraws) -> Tensor:
        """Returns how it moves with one sd of each of the constants' principal axes, `few x ... x axes`."""
        here, *there = torch.cat(list(map(of_draws, self._stepped))).unflatten(
            0, (-1, count_of(self.few.values))
        )
        moves = (torch.stack([here, *there], -1)[..., 1:] - here.unsqueeze(-1)) / _STEP
        return moves.nan_to_num(0.0, 0.0, 0.0)

    def pooled(self, of_draws: OfDraws) -> Tensor:
        """Returns it for many draws."""
        return torch.cat(list(map(of_draws, self._many)))

    @cached_property
    def _stepped(self) -> list[Batch]:
        values = self.few.values
        variances, axes = torch.linalg.eigh(local_covariance(self.posterior, values).nan_to_num(0.0))
        steps = (_STEP * axes * variances.clamp(min=0).sqrt().unsqueeze(-2)).movedim(-1, 0)
        every = moved(self.posterior, values, torch.cat([steps.new_zeros(1, *steps.shape[1:]), steps]))
        shape = 1 + len(steps), count_of(values)
        return self._in_batches({name: each.expand(*shape, -1).flatten(0, 1) for name, each in every.items()})

    @cached_property
    def _many(self) -> list[Batch]:
        return self._in_batches(self._spread(0 if self._is_slow else _NUMBERS // self._footprint, _POOLED))

    def _spread(self, count: int, bounds: tuple[int, int]) -> Values:
        every = count_of(self.values)
        count = min(max(count, bounds[0]), bounds[1], every)
        return select(self.values, torch.arange(count, device=self.posterior.device) * every // count)

    def _in_batches(self, values: Values) -> list[Batch]:
        size = chunk_size(self._footprint // 4, self.posterior.device)
        return [
            Batch(select(values, slice(j * size, (j + 1) * size)))
            for j in range(math.ceil(count_of(values) / size))
        ]

    @property
    def _is_slow(self) -> bool:
        return any(each.spec.is_called_singly for each in self.experiments.values())

    @cached_property
    def _footprint(self) -> int:
        return sum(
            each.compiled.footprint(max(each.compiled.reality.simulator.inducing.count, 64))
            for each in self.experiments.values()
        )
