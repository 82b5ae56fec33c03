"""Lays out all that a goal can be about as the rows of one tensor, `... x rows x control settings`.

The rows are the outputs, the derived quantities and the design variables that have goals, each for the
average part. Then comes a row for each `Tail`. All are standardised, without any transform.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.problem.goals import Goal, Limit
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.specification import Specification

WHOLE_RANGE = "whole range"
"""The key to the settings of a limit with no `at`: the default ones, then those where it was found worst."""


class Tail(NamedTuple):
    """Names the value of a `quantity` that a `share` of single parts keep to, at all of some `settings`."""

    quantity: int
    sign: int
    share: float
    settings: range


@dataclass(frozen=True)
class Quantities:
    """Maps goals to the rows and the settings of a tensor of outcomes.

    `settings` holds the stretch of `at` for each table of settings that a goal may have, by its `repr`.
    `settings_at` is the design space's.
    """

    spec: Specification
    at: Tensor
    goals: Sequence[tuple[str, Goal]]
    settings: Mapping[str, range]
    settings_at: Callable[[Tensor], Tensor]

    @cached_property
    def names(self) -> tuple[str, ...]:
        wanted = [name for name in self.spec.design if any(name == each for each, _ in self.goals)]
        return (*self.spec.outputs, *self.spec.derived, *wanted)

    @cached_property
    def tails(self) -> list[Tail]:
        each = [
            self.tail(name, goal, goal.share)
            for name, goal in self.goals
            if isinstance(goal, Limit) and goal.share
        ]
        return list(dict.fromkeys(each))

    @cached_property
    def scaling(self) -> Scaling:
        """Returns the scaling of every row."""
        names = [*self.names, *(self.names[tail.quantity] for tail in self.tails)]
        return Scaling.of([self.spec.physical_scale(name) for name in names])

    @property
    def parts_differ(self) -> bool:
        """True if the average part is other than the nominal one."""
        spec = self.spec
        is_bent = bool(spec.derived) or not spec.output_scaling.is_linear
        return bool(spec.scatter or spec.per_group) or (spec.has_group_bias and is_bent)

    @property
    def are_outputs(self) -> bool:
        """True if the rows are only the outputs of the nominal part."""
        return len(self.names) + len(self.tails) == len(self.spec.outputs) and not self.parts_differ

    def settings_of(self, goal: Goal | None = None) -> range:
        """Returns the places of a goal's settings or, with no `goal`, those of the whole design."""
        key = WHOLE_RANGE if self.spans_controls(goal) else repr(None if goal is None else goal.at)
        return self.settings.get(key, range(len(self.at)))

    def spans_controls(self, goal: Goal | None) -> bool:
        """True if it is a limit that must hold over the whole range of the controls."""
        return isinstance(goal, Limit) and goal.at is None and WHOLE_RANGE in self.settings

    def average(self, values: Tensor, goal: Goal | None = None) -> Tensor:
        return self.within(values, goal).mean(-1)

    def within(self, values: Tensor, goal: Goal | None = None) -> Tensor:
        stretch = self.settings_of(goal)
        return values[..., stretch.start : stretch.stop]

    def tail(self, name: str, limit: Limit, share: float) -> Tail:
        return Tail(self.names.index(name), limit.sign, share, self.settings_of(limit))

    def row_of(self, name: str, goal: Goal) -> int:
        if isinstance(goal, Limit) and goal.share is not None:
            return len(self.names) + self.tails.index(self.tail(name, goal, goal.share))
        return self.names.index(name)

    def outputs_behind(self, row: int) -> list[int]:
        name = self.names[row if row < len(self.names) else self.tails[row - len(self.names)].quantity]
        return [k for k, output in enumerate(self.spec.outputs) if output in self.spec.arguments_of(name)]

    def extended(self, outputs: Tensor, design: Tensor, inputs: Points) -> Tensor:
        """Returns the rows of `names`, from those of the outputs at a physical `design`, `... x d`.

        The simulator's `inputs` there hold the constants.
        """
        spec = self.spec
        if len(self.names) == len(spec.outputs):
            return outputs
        columns = dict(zip(spec.controls, self.settings_at(design).unbind(-1), strict=True))
        columns |= dict(zip(spec.design, design.unsqueeze(-2).unbind(-1), strict=False))
        for name in self._constants:
            place = spec.column_of(name)
            columns[name] = spec.scale_of(name).unscale(inputs.columns(slice(place, place + 1)).squeeze(-1))
        columns |= {
            name: spec.physical_scale(name).unscale(y)
            for name, y in zip(spec.outputs, outputs.unbind(-2), strict=True)
        }
        further = [
            spec.physical_scale(name).scale(
                spec.derived[name](columns) if name in spec.derived else columns[name]
            )
            for name in self.names[len(spec.outputs) :]
        ]
        return torch.stack(torch.broadcast_tensors(*outputs.unbind(-2), *further), -2)

    def covariances(self, mean: Tensor, covariance: Tensor, design: Tensor, inputs: Points) -> Tensor:
        """Returns the covariance of every row, from the outputs' moments, by the delta method.

        A formula is taken as linear over one sd either way.
        """
        count, rows = len(self.spec.outputs), list(covariance.expand(*mean.shape, -1).unbind(-3))
        sds = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-12).sqrt().detach()
        rows += [torch.zeros_like(rows[0])] * (len(self.names) - count)
        for k in sorted({k for row in range(count, len(self.names)) for k in self.outputs_behind(row)}):
            step = sds * (torch.arange(count, device=sds.device) == k).unsqueeze(-1)
            high, low = (self.extended(mean + side * step, design, inputs) for side in (1, -1))
            slopes = ((high - low) / (2 * sds[..., k : k + 1, :])).nan_to_num(0.0, 0.0, 0.0)
            for row in range(count, len(self.names)):
                rows[row] = rows[row] + slopes[..., row, :, None] * slopes[..., row, None, :] * rows[k]
        return torch.stack(torch.broadcast_tensors(*rows, *(rows[tail.quantity] for tail in self.tails)), -3)

    @cached_property
    def _constants(self) -> list[str]:
        """The calibration parameters that some formula uses."""
        return [
            n
            for n in self.spec.calibration
            if any(n in each.arguments for each in self.spec.derived.values())
        ]
