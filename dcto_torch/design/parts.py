"""Single parts built to a design: each has its group's constants and bias, its scatter, and its noise.

Each part is a vector of standard normals. By default they are a fixed quasi-random sample, the same at every
design, so a search sees a smooth function. The simulator is called for every part.
What a drawn function adds to the simulator changes slowly, so across the scatter it is interpolated from
three points on each axis.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import torch
from scipy.stats import t as student
from torch import Tensor
from torch.special import ndtr, ndtri

from dcto_torch.design.quantities import Quantities, Tail
from dcto_torch.design.tails import counted_level, fitted_level, sd_of
from dcto_torch.gp.algebra import add_diagonal, identity_like
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import generator_for, normal
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.observations.tilting import DEGREES
from dcto_torch.models.physical import physical_outcomes
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import sobol

GROUP, NOISE = "group", "noise"
"""Sources of difference between parts. The others are the names of the variables that have scatter."""

GROUP_BIAS = "group bias"
"""The part of `GROUP` that is a function of the settings, and not a constant."""

FEW = 32
"""For a search. A tail is then fitted, and `margins` corrects it."""
# With the fewest a tail of 5% still holds a dozen parts. Past the most, the posterior's own error is larger.
_FEWEST_MANY, _MOST_MANY = 256, 2_048
# In numbers, for all the parts of one design.
_WORK = 8_000_000
# The leading dimensions, which carry most of the variation: these many are Sobol points, and the first few
# are made exactly uncorrelated.
_QUASI_RANDOM, _DECORRELATED = 48, 8
# In sds of a scatter: where the interpolation has its outer points.
_REACH = 1.5
# In sds.
_SLOPE_STEP = 0.05


Reality = Callable[[slice, Points, Points], tuple[Tensor, Tensor]]
"""Gives some parts' simulated mean and reality, from their sites and their inputs to the simulator."""


class Space(Protocol):
    """Where parts are built and judged. A design is `... x d`, and begins with the design variables."""

    @property
    def spec(self) -> Specification: ...

    @property
    def at(self) -> Tensor:
        """The settings of the controls."""

    @property
    def quantities(self) -> Quantities: ...

    @property
    def nearest_spanning(self) -> list[int]:
        """For each setting, the place of that whose noise it shares."""

    @property
    def scattered(self) -> Sequence[str]:
        """The variable that each of the normals of `errors` moves."""

    @property
    def typical(self) -> Tensor:
        """Any one design."""

    def errors(self, normals: Tensor) -> Tensor:
        """Returns what single parts add to a design, `parts x d`."""

    def sites(self, physical: Tensor) -> Points: ...


@dataclass(frozen=True)
class Parts:
    """`count` parts for each of the `functions` of a `path`, all alike in the source that is `held`.

    `normals`, `count x dimensions`, replaces the default sample.
    """

    space: Space
    conditional: Conditional
    path: SamplePath
    functions: int
    count: int = FEW
    held: tuple[str, ...] = ()
    normals: Tensor | None = None

    @property
    def shared_dimensions(self) -> int:
        """How many normals, the first ones, hold at all settings: a part's constants and its scatter."""
        return len(self.space.spec.per_group) + len(self.space.scattered)

    @property
    def dimensions(self) -> int:
        spec = self.space.spec
        terms = 3 if spec.has_group_bias else 1
        return self.shared_dimensions + len(self.space.at) * len(spec.outputs) * terms

    def of(self, normals: Tensor) -> Self:
        return replace(self, count=len(normals), normals=normals)

    @property
    def are_needed(self) -> bool:
        return self.space.quantities.parts_differ or bool(self.space.quantities.tails)

    def many(self, designs: int = 1) -> "Parts":
        """Returns as many parts as can be afforded at that many `designs`, so that a tail is counted."""
        affordable = 2 ** round(math.log2(max(_WORK / designs / self._numbers, 1)))
        return replace(self, count=min(max(affordable, _FEWEST_MANY), _MOST_MANY))

    def outcomes(self, design: Tensor) -> Tensor:
        """Returns every row of the quantities, at physical designs, `... x (functions or 1) x d`."""
        quantities = self.space.quantities
        if not self.are_needed:
            sites = self.space.sites(design)
            return self.quantities_of(self.path(sites), design, self.conditional.parts[0].embed(sites))
        average, worst = self._gathered(design, quantities.tails)
        tails = [
            (tail.sign * self._level(each, tail.share))
            for tail, each in zip(quantities.tails, worst, strict=True)
        ]
        rows = torch.broadcast_tensors(*average.unbind(-2), *(each.unsqueeze(-1) for each in tails))
        every = torch.stack(rows, -2)
        return every.expand(*np.broadcast_shapes(every.shape[:-2], (self.functions,)), -1, -1)

    def worst(self, design: Tensor, tails: Sequence[Tail]) -> list[Tensor]:
        """Returns each part's signed value at its worst setting, by tail: `parts x ... x functions`."""
        return self._gathered(design, tails)[1]

    def without_noise(self, design: Tensor) -> Tensor:
        """Returns each part's quantities at each setting, `parts x ... x functions x names x settings`."""
        return torch.cat([self.quantities_of(*each[1:]) for each in self.true_values(design)])

    def quantities_of(self, values: Tensor, built: Tensor, inputs: Points) -> Tensor:
        return self.space.quantities.extended(physical_outcomes(self.space.spec, values), built, inputs)

    def _level(self, worst: Tensor, share: float) -> Tensor:
        if self.count <= FEW:
            return fitted_level(worst, share)
        return counted_level(worst.expand(self.count, *worst.shape[1:]), share)

    def _gathered(self, design: Tensor, tails: Sequence[Tail]) -> tuple[Tensor, list[Tensor]]:
        """Joins the pieces of the parts' values.

        A part that the simulator fails for breaks every limit. Among a few, it rules the design out.
        """
        sums, counts, worst = [], [], []
        for parts, values, built, inputs in self.true_values(design):
            plain = self.quantities_of(values, built, inputs)
            sums.append(plain.sum(0) if self.count <= FEW else plain.nansum(0))
            counts.append(len(plain) if self.count <= FEW else (~plain.isnan()).sum(0))
            if tails:
                noisy = self.quantities_of(values + self._noise(parts, values, built), built, inputs)
                worst.append(
                    [
                        (t.sign * noisy[..., t.quantity, t.settings.start : t.settings.stop]).amax(-1)
                        for t in tails
                    ]
                )
        return sum(sums[1:], sums[0]) / sum(counts), [torch.cat(each) for each in zip(*worst, strict=True)]

    def true_values(self, design: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Points]]:
        """Yields reality on the models' scale, what is built, and the simulator's inputs.

        Some parts at a time lie along a new first axis.
        """
        space, compiled, values = self.space, self.conditional.compiled, self.conditional.values
        response, population, axes = compiled.response(values), compiled.population, [1] * (design.dim() - 1)
        reality, errors = self._reality(design), self._errors(self._normals)
        size = chunk_size(self._numbers * math.prod(design.shape[:-2]) // 3, design.device, 1)
        for parts in (slice(start, start + size) for start in range(0, self.count, size)):
            own = errors[parts]
            built = design + own.reshape(len(own), *axes, -1) if space.scattered else design[None]
            sites = space.sites(built)
            if population is None:
                inputs = response.embed(sites)
            else:
                effects = self._columns(GROUP, 0, len(population.columns))[parts]
                offsets = population.new_offsets(
                    values, effects.reshape(len(own), *axes, 1, effects.shape[-1])
                )
                inputs = population.points(response, sites, population.own(values, offsets))
            mean, total = reality(parts, sites, inputs)
            if space.scattered or population is not None:
                total = total.expand(*np.broadcast_shapes(total.shape, (len(own), *axes, 1, len(space.at))))
            if space.spec.has_group_bias and GROUP_BIAS not in self.held:
                assert population is not None
                normals = self._by_setting(GROUP)[parts, ..., 1:]
                fields = torch.einsum("fktpq,jkqt->jfkpt", self._bias_root, normals)
                fields = fields.reshape(len(own), *axes[1:], *fields.shape[1:])
                total = total + (population.bias_terms(mean) * fields).sum(-1)
            yield parts, total, built, inputs

    def _reality(self, design: Tensor) -> Reality:
        """Calls the simulator for each part, and interpolates the rest of a function about the `design`."""
        space, response = self.space, self.conditional.compiled.response(self.conditional.values)
        if not space.scattered and self.conditional.compiled.population is None:
            alike = self.path(space.sites(design[None]))
            return lambda *_: (alike, alike)
        if not space.spec.is_exact:
            stencil, weights = self._stencil
            about = space.sites(design + stencil.reshape(len(stencil), *[1] * (design.dim() - 1), -1))
            rest = self.path(about) - response.mean(about)

        def reality(parts: slice, _: Points, inputs: Points) -> tuple[Tensor, Tensor]:
            mean = response.simulator.mean(inputs)
            return mean, mean if space.spec.is_exact else mean + torch.tensordot(weights[parts], rest, 1)

        return reality

    def _noise(self, parts: slice, values: Tensor, built: Tensor) -> Tensor:
        """Returns what noise, and a random simulator's scatter, add to those parts."""
        spec, conditional, standard = self.space.spec, self.conditional, self._standard_noise[parts]
        moves = values.new_tensor([[spec.noise_moves_parts(name)] for name in spec.outputs])
        variances = moves * conditional.compiled.noise.squared_scale(conditional.values, values)
        if spec.is_stochastic:
            variances = variances + conditional.scatter(self.space.sites(built))
        sds = variances.clamp(min=1e-300).sqrt()
        return sds * standard.reshape(len(standard), *[1] * (values.dim() - 3), *standard.shape[1:])

    @cached_property
    def _standard_noise(self) -> Tensor:
        standard, spec = self._by_setting(NOISE)[..., self.space.nearest_spanning, 0], self.space.spec
        for k, output in enumerate(spec.outputs):
            if spec.noise[k].is_student and spec.noise_moves_parts(output):
                standard[:, k] = _with_slope(_student_quantiles, standard[:, k].clone())
        return standard

    @cached_property
    def _bias_root(self) -> Tensor:
        """The root of the covariance of all the levels' bias between settings, by draw, output and term."""
        population, values, space = self.conditional.compiled.population, self.conditional.values, self.space
        assert population is not None
        sites = space.sites(space.typical).dense()
        covariance = torch.stack(
            [
                level.bias_sizes(values).square()[..., None, None]
                * level.bias_correlation(values, sites, sites).unsqueeze(-3)
                for level in population.levels
                if level.has_bias
            ]
        ).sum(0)
        # Settings may lie close together, and a term may have no size.
        return torch.linalg.cholesky(add_diagonal(covariance, 1e-9 * covariance[..., 0, 0] + 1e-300))

    @cached_property
    def _stencil(self) -> tuple[Tensor, Tensor]:
        """The errors to interpolate from, and each part's weights on them."""
        spec = self.space.spec
        columns = [spec.design.index(name) for name in spec.scatter]
        # The same points serve every sample, so that a part's value depends on its own normals alone.
        usual = _standard_normals(FEW, 1, self.space.at.device).expand(-1, self.shared_dimensions)
        errors, usual = self._errors(self._normals), self._errors(usual)
        middle, reach = usual.mean(0), _REACH * sd_of(usual)
        steps, u = (
            (identity_like(usual) * reach)[columns],
            ((errors - middle) / reach)[:, columns].clamp(-3, 3),
        )
        weights = torch.cat([1 - u.square().sum(-1, keepdim=True), u * (u + 1) / 2, u * (u - 1) / 2], -1)
        return torch.cat([middle[None], middle + steps, middle - steps]), weights

    def _errors(self, normals: Tensor) -> Tensor:
        first, moves = (
            len(self.space.spec.per_group),
            [name not in self.held for name in self.space.scattered],
        )
        return self.space.errors(normals[:, first : first + len(moves)] * normals.new_tensor(moves))

    def _columns(self, source: str, first: int, count: int) -> Tensor:
        return self._normals[:, first : first + count] * (source not in self.held)

    def _by_setting(self, source: str) -> Tensor:
        """Returns normals, `parts x outputs x settings x terms`.

        The noise comes first, then the terms of a group's bias.
        """
        spec = self.space.spec
        columns = self._columns(source, self.shared_dimensions, self.dimensions)
        return columns.reshape(self.count, len(self.space.at), len(spec.outputs), -1).transpose(1, 2)

    @cached_property
    def _normals(self) -> Tensor:
        if self.normals is not None:
            return self.normals
        return _standard_normals(self.count, self.dimensions, self.space.at.device)

    @cached_property
    def _numbers(self) -> int:
        """What one part costs at one design."""
        compiled, spec = self.conditional.compiled, self.space.spec
        draws = count_of(self.conditional.values) if spec.is_exact else self.functions
        emulated = compiled.simulator_model.footprint(1, False) // 8 * bool(spec.per_group)
        return draws * (len(self.space.at) * len(self.space.quantities.names) + emulated)


def _student_quantiles(normals: Tensor) -> Tensor:
    return normals.new_tensor(student.ppf(ndtr(normals).cpu().numpy(), DEGREES))


def _with_slope(quantiles: Callable[[Tensor], Tensor], normals: Tensor) -> Tensor:
    """Evaluates a quantile function of SciPy's, with a gradient by differences."""
    if not normals.requires_grad:
        return quantiles(normals)
    at = normals.detach()
    slope = (quantiles(at + _SLOPE_STEP) - quantiles(at - _SLOPE_STEP)) / (2 * _SLOPE_STEP)
    return quantiles(at) + slope * (normals - at)


def _standard_normals(count: int, dimensions: int, device: torch.device) -> Tensor:
    """Returns stratified standard normals.

    Each column holds the middles of `count` equally likely stretches. A few have exact moments instead.
    """
    leading, points = min(dimensions, _QUASI_RANDOM), count // 2 if count <= FEW else count
    rest = normal((points, dimensions - leading), generator_for(0, "parts", device))
    sample = torch.cat([ndtri(sobol(points, leading, device)), rest], -1)
    sample = torch.cat([sample, -sample]) if count <= FEW else sample
    sample = ndtri((sample.argsort(0).argsort(0).to(sample) + 0.5) / count)
    if count > FEW:
        return sample
    sample, first = sample / sd_of(sample), min(dimensions, _DECORRELATED, count // 4)
    root = torch.linalg.cholesky(sample[:, :first].T @ sample[:, :first] / count)
    sample[:, :first] = torch.linalg.solve_triangular(root.T, sample[:, :first], upper=True, left=False)
    return sample
