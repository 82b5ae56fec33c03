"""The part of some variables' ranges that linear constraints leave, and a map onto it from the unit cube.

Each equality is solved for one variable, its *pivot*. The others are placed one at a time, within the
interval that those before leave open. Fourier–Motzkin elimination gives that interval, so no point is ever
rejected.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.problem.forms import Linear
from dcto_torch.problem.variables import Variable, sobol

# Of a constraint's own scale. It lets a listed value sit exactly on the limit despite rounding.
_SLACK = 1e-12
# What elimination leaves of a weight or a gap that is really zero.
_ROUNDING = 1e-10
# Rows are tested for redundancy past the first count, and refused past the second.
_FEW_ROWS, _MOST_ROWS = 24, 3_000
# The map need only come near to uniform, since its weights make up for what is left.
_SAMPLE, _FITS = 2_048, 14

Row = tuple[tuple[float, ...], float, float]
"""The weights of all the variables, then the least and the greatest that their sum may be."""


def region_of(variables: Sequence[Variable], constraints: Sequence[Linear], role: str) -> "Region | None":
    """Returns the region of these variables, which are all those of a `role`.

    It is None if none of the `constraints` is between them.
    """
    names = [variable.name for variable in variables]
    rows = tuple(
        (
            tuple(each.weights.get(name, 0.0) for name in names),
            -math.inf if each.low is None else float(each.low),
            math.inf if each.high is None else float(each.high),
        )
        for each in constraints
        if set(each.weights) <= set(names)
    )
    return _region(tuple(variables), rows, role) if rows else None


@lru_cache(maxsize=8)
def _region(variables: tuple[Variable, ...], rows: tuple[Row, ...], role: str) -> "Region":
    return Region(variables, rows, role)


class Region:
    """`placed` lists the continuous variables that the map places, and `pivots` those that follow from them.

    Inside, a row (a, b) means a · z ≤ b, for the fractions z of the ranges.
    """

    def __init__(self, variables: Sequence[Variable], rows: Sequence[Row], role: str) -> None:
        self.variables, self._role = variables, role
        ends = np.array([_ends(variable, role) for variable in variables])
        self._low, self._width = ends[:, 0], ends[:, 1] - ends[:, 0]
        weights, limits = np.array([row[0] for row in rows]), np.array([row[1:] for row in rows])
        sizes = np.linalg.norm(weights * self._width, axis=1, keepdims=True)
        sizes = np.where(sizes > 0, sizes, np.abs(weights * self._low).sum(1, keepdims=True) + 1e-300)
        weights, limits = weights * self._width / sizes, (limits - weights @ self._low[:, None]) / sizes
        self.equalities = np.array([row[0] for row in rows if row[1] == row[2]]).reshape(-1, len(variables))
        movable = [j for j, v in enumerate(variables) if v.levels is None and weights[:, j].any()]
        self.pivots, self._solved = _solved(
            np.c_[weights, limits[:, 0]][limits[:, 0] == limits[:, 1]], movable
        )
        self.placed = [j for j in movable if j not in self.pivots]
        own = np.eye(len(variables), len(variables) + 1)[self.pivots]
        every = np.r_[
            np.c_[weights, limits[:, 1]],
            -np.c_[weights, limits[:, 0]],
            own + np.eye(len(variables) + 1)[-1],
            -own,
        ]
        every = every[np.isfinite(every[:, -1])]
        self._rows = _tidy(every - every[:, self.pivots] @ self._solved)
        if _is_empty(self._rows):
            subject = "design" if role == "design" else f"setting of the {role} variables"
            raise InputError(f"No {subject} within the ranges meets all the linear constraints. Relax one.")

    @cached_property
    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """A and b of A t ≤ b, in physical units. With the pivots worked out, they are all that must hold."""
        matrix = self._rows[:, :-1] / np.where(self._width > 0, self._width, 1.0)
        return matrix, self._rows[:, -1] + matrix @ self._low

    def excesses(self, physical: Tensor) -> Tensor:
        """Returns how far each constraint is passed, on the scale of the ranges.

        It is negative where it holds.
        """
        rows = physical.new_tensor(self._rows)
        return self._fractions(physical) @ rows[:, :-1].T - rows[:, -1] - _SLACK

    def completed(self, physical: Tensor) -> Tensor:
        """Works out the pivots. One that would leave its range stops at the end, and has an excess."""
        if not self.pivots:
            return physical
        solved = physical.new_tensor(self._solved)
        others = solved[:, :-1].index_fill(1, torch.tensor(self.pivots, device=physical.device), 0.0)
        fractions = (solved[:, -1] - self._fractions(physical) @ others.T).clamp(0, 1)
        values = (
            physical.new_tensor(self._low[self.pivots])
            + physical.new_tensor(self._width[self.pivots]) * fractions
        )
        return physical.index_copy(-1, torch.tensor(self.pivots, device=physical.device), values)

    def inside(self, cube: Tensor, physical: Tensor) -> tuple[Tensor, Tensor]:
        """Places each constrained variable of the `physical` points by its coordinate in the `cube`.

        With them comes the log of the weight that gives an even cube those variables' priors, cut to the
        region.
        """
        shapes, log_mass = self._fitted
        points, log_weight = self._mapped(cube, physical, shapes)
        return points, log_weight - log_mass

    def cube_of(self, physical: Tensor, cube: Tensor) -> Tensor:
        """Returns the `cube`, with the coordinates that `inside` takes to the `physical` points."""
        columns, fractions = list(cube.unbind(-1)), self._fractions(physical)
        for j, (a, b) in zip(self.placed, self._fitted[0].tolist(), strict=True):
            low, high = self._interval(j, fractions)
            warp = torch.log if self.variables[j].is_log else torch.clone
            share = (
                ((warp(physical[..., j]) - warp(low)) / (warp(high) - warp(low))).nan_to_num(0.5).clamp(0, 1)
            )
            columns[j] = 1 - (1 - share**a) ** b
        return torch.stack(columns, -1)

    def _fractions(self, physical: Tensor) -> Tensor:
        return (physical - physical.new_tensor(self._low)) / physical.new_tensor(
            np.where(self._width > 0, self._width, 1.0)
        )

    def _interval(self, j: int, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the physical ends for variable j, given those before it."""
        rows = fractions.new_tensor(self._bounding[j])
        others = rows[:, :-1].index_fill(1, torch.tensor([j], device=rows.device), 0.0)
        ends = (rows[:, -1] - fractions @ others.T) / rows[:, j]
        low = ends[..., rows[:, j] < 0].amax(-1).clamp(0, 1)
        high = torch.maximum(ends[..., rows[:, j] > 0].amin(-1), low)
        return self._low[j] + self._width[j] * low, self._low[j] + self._width[j] * high

    def _mapped(self, cube: Tensor, physical: Tensor, shapes: Tensor) -> tuple[Tensor, Tensor]:
        shares, log_weight = _kumaraswamy(cube[..., self.placed], shapes.to(cube))
        fractions = self._fractions(physical)
        for j, share in zip(self.placed, shares.unbind(-1), strict=True):
            low, high = self._interval(j, fractions)
            if self.variables[j].is_log:
                value = low * (high / low) ** share
                stretch = value * (high / low).log()
            else:
                value, stretch = low.lerp(high, share), high - low
            log_weight = log_weight + stretch.clamp(min=1e-12 * _ROUNDING * self._width[j]).log()
            physical = physical.index_copy(-1, torch.tensor([j], device=cube.device), value.unsqueeze(-1))
            fractions = self._fractions(physical)
        physical = self.completed(physical)
        for j in self.placed + self.pivots:
            variable, value = self.variables[j], physical[..., j]
            log_weight = log_weight + (
                -value.log()
                if variable.distribution is None and variable.is_log
                else variable.log_prior(value)
            )
        return physical, log_weight.masked_fill((self.excesses(physical) > 0).any(-1), -math.inf)

    @cached_property
    def _bounding(self) -> dict[int, np.ndarray]:
        """The rows that bound each placed variable, once those after it are eliminated."""
        rows, bounding, unit = self._rows, {}, np.eye(len(self.variables) + 1)
        for j in reversed(self.placed):
            rows = np.r_[rows, [unit[j] + unit[-1], -unit[j]]]
            is_in = np.abs(rows[:, j]) > _ROUNDING
            bounding[j] = own = rows[is_in] / np.abs(rows[is_in, j, None])
            upper, lower = own[own[:, j] > 0], own[own[:, j] < 0]
            if len(upper) * len(lower) > _MOST_ROWS:
                raise InputError(
                    f"The linear constraints between the {self._role} variables are too many to sample "
                    "within. Drop some."
                )
            rows = _needed(_tidy(np.r_[rows[~is_in], (upper[:, None] + lower).reshape(-1, rows.shape[1])]))
        return bounding

    @cached_property
    def _fitted(self) -> tuple[Tensor, float]:
        """Each interval is filled by a Kumaraswamy law, fitted so that the weights are even. For shares that
        sum to one, that is exact. With the shapes comes the log of the mean weight.
        """
        cube = sobol(_SAMPLE, len(self.variables), torch.device("cpu"))
        physical = torch.stack([v.from_fraction(u) for v, u in zip(self.variables, cube.T, strict=True)], -1)
        shapes, powers = (
            cube.new_ones(len(self.placed), 2),
            2 ** torch.arange(-4, 4.1, 0.25, dtype=cube.dtype, device="cpu"),
        )
        for attempt in range(_FITS + 1):
            log_weights = self._mapped(cube, physical, shapes)[1].nan_to_num(-math.inf, -math.inf, -math.inf)
            if not log_weights.isfinite().any():
                return shapes, 0.0
            if attempt == _FITS or _effective(log_weights) > 0.98 * log_weights.isfinite().sum():
                break
            tempered = (log_weights * 0.7**k for k in range(30))
            weights = next(
                (each for each in tempered if _effective(each) > _SAMPLE / 8), log_weights * 1e-9
            ).softmax(0)
            logs = _kumaraswamy(cube[:, self.placed], shapes)[0].clamp(1e-300, 1 - 1e-15).log()
            rest = weights @ torch.log(-torch.expm1(powers[:, None, None] * logs))
            scores = powers.log()[:, None] - (-rest).log() + powers[:, None] * (weights @ logs) - rest
            best = scores.nan_to_num(-math.inf, -math.inf).argmax(0)
            shapes = torch.stack([powers[best], -1 / rest.gather(0, best[None])[0]], -1).clamp(1 / 16, 1e3)
        return shapes, float(log_weights.logsumexp(0)) - math.log(_SAMPLE)


def _ends(variable: Variable, role: str) -> tuple[float, float]:
    """Returns a variable's ends.

    A calibration parameter keeps its prior's tails, where a design keeps to its range.
    """
    if role != "calibration" or variable.distribution is None:
        return variable.low, variable.high
    tails = variable.prior.quantiles(
        torch.tensor([1e-7, 1 - 1e-7], dtype=torch.float64, device="cpu")
    ).tolist()
    low, high = (
        tail if math.isinf(end) or variable.is_log else end
        for end, tail in zip(variable.bounds, tails, strict=True)
    )
    return low, high


def _solved(equalities: np.ndarray, movable: list[int]) -> tuple[list[int], np.ndarray]:
    """Returns the pivots of Gauss–Jordan elimination, and a row for each in which its own weight is one."""
    pivots, kept = [], []
    for index in range(len(equalities)):
        row = equalities[index]
        # Of equal weights the last, so that the variables are placed in their own order.
        pivot = max(reversed(movable), key=lambda j: round(abs(row[j]), 9), default=None)
        if pivot is not None and abs(row[pivot]) > _ROUNDING:
            row = row / row[pivot]
            equalities = equalities - equalities[:, pivot, None] * row
            equalities[index] = row
            pivots.append(pivot)
            kept.append(index)
    return pivots, equalities[kept]


def _tidy(rows: np.ndarray) -> np.ndarray:
    """Returns the constraints at unit length, each once, and without those that hold all over the cube."""
    rows = np.where(np.abs(rows) > _ROUNDING * np.r_[np.ones(rows.shape[1] - 1), 0], rows, 0.0)
    rows = rows[rows[:, :-1].clip(min=0).sum(1) > rows[:, -1] + _ROUNDING * ~rows[:, :-1].any(1)]
    sizes = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    rows = rows / np.where(sizes > 0, sizes, 1.0)
    return rows[np.sort(np.unique(rows.round(13), axis=0, return_index=True)[1])]


def _needed(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= _FEW_ROWS:
        return rows
    kept = np.ones(len(rows), dtype=bool)
    for index, row in enumerate(rows):
        kept[index] = False
        most = linprog(-row[:-1], rows[kept, :-1], rows[kept, -1], bounds=(0, 1))
        kept[index] = not most.success or -most.fun > row[-1] + _ROUNDING
    return rows[kept]


def _is_empty(rows: np.ndarray) -> bool:
    return (
        bool(len(rows))
        and linprog(np.zeros(rows.shape[1] - 1), rows[:, :-1], rows[:, -1], bounds=(0, 1)).status == 2
    )


def _kumaraswamy(cube: Tensor, shapes: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the Kumaraswamy distribution's quantiles, and the log of their slopes, summed."""
    a, b = shapes.unbind(-1)
    log_rest = torch.log1p(-cube.clamp(1e-15, 1 - 1e-15))
    log_inner = torch.log(-torch.expm1(log_rest / b))
    slopes = (1 / a - 1) * log_inner + (1 / b - 1) * log_rest - (a * b).log()
    return torch.exp(log_inner / a), slopes.sum(-1)


def _effective(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())
