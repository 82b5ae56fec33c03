"""A search for the modes of a model with no GP in it, by Levenberg–Marquardt from many starts at once.

Such a likelihood is a sum of squares. Knowing that, a search takes a tenth of the steps that BFGS does, and
does not stall in a thin valley. Its ends are only starts for the real density, so it may cut corners.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtri

from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.density import Pace
from dcto_torch.inference.parameters import Values
from dcto_torch.inference.search.levenberg_marquardt import levenberg_marquardt
from dcto_torch.models.blocks.measurements import Measurements
from dcto_torch.models.compiled import Posterior
from dcto_torch.models.observations.gathering import least_noise_variance
from dcto_torch.models.parameters import tied_names
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable

# Of a block. A search needs only the shape of the fit, and its cost goes by the rows.
_MOST_ROWS = 256
# Each start is the best of this many candidates.
_CANDIDATES = 12
# A range that reaches zero is searched down to this share of its largest magnitude.
_SMALLEST = 1e-4
# The correlation of neighbouring residuals that makes a pattern.
_PATTERN = 0.5
# A range is wide if it is this many times the value found, or its ends differ by the square of that.
_WIDE = 20.0
# Under relative noise, a measurement weighs as if it were at least this share of the largest.
_LEAST_SIZE = 1e-3


class _Residuals:
    """The weighted residuals of the simulator alone, at some of the rows of one block of measurements.

    By output: whether the noise is `learned` from their size, the `counts` of rows, and the `floors` of that
    noise. Each row stands for `thinning` of them.
    """

    def __init__(self, block: Measurements, spec: Specification, is_sampled: list[bool]) -> None:
        self.block, seen = block, block.observations
        rows = slice(None, None, math.ceil(len(seen.site_of_row) / _MOST_ROWS))
        self.sites, self.measured = Points.of(seen.sites[seen.site_of_row[rows]]), seen.values[:, rows]
        self.weights = weights = seen.errors.diagonal[:, rows].sqrt()
        self.learned = self.sampled = weights.new_tensor(is_sampled) > 0
        self.sides = None if seen.shape is None else seen.shape.sides[:, rows]
        if seen.shape is not None and (relative := seen.shape.relative).any():
            sizes = (self.measured - seen.shape.zero).abs() * (weights > 0)
            own = (weights > 0) / (sizes / sizes.amax(-1, keepdim=True).clamp(min=1e-300) + _LEAST_SIZE)
            self.weights, self.learned = own.where(relative.unsqueeze(-1), weights), self.learned | relative
        self.counts = (self.weights > 0).sum(-1).clamp(min=1)
        self.floors = weights.new_tensor([least_noise_variance(spec, name) for name in spec.outputs])
        self.thinning = torch.full_like(self.floors, rows.step)

    def __call__(self, values: Values) -> Tensor:
        """Returns the residuals, `... x outputs x rows`, in units of any known noise."""
        misses = (
            self.block.reality.simulator.response(self.block.view(values)).mean(self.sites) - self.measured
        )
        if self.sides is not None:
            misses = misses.masked_fill(self.sides * misses > 0, 0.0)
        return (misses * self.weights).where(self.weights > 0, 0.0)


class LeastSquaresSearch:
    """A `LeastSquares` and a `SumOfSquares`. It moves θ_c, with each learned noise at its residuals' size.

    The outputs of all the blocks are stacked, each filled up to the most `rows` with zeros.
    """

    pull = 1.0

    def __init__(self, model: Posterior) -> None:
        self.model, self.moved, self._pace = model, model.parameters.mask("calibration"), Pace()
        self._blocks = [
            _Residuals(
                block, own.spec, [each.prior is not None for each in own.noise.parameters["noise_scale"]]
            )
            for block, own in zip(
                model.measured, (each for each, _ in model.experiments if each.measured), strict=True
            )
        ]
        self._noise_groups = [each.block.view.key("noise_scale") for each in self._blocks]
        self._noise_places = [place for name in self._noise_groups for place in model.parameters.places(name)]
        self.rows = max(each.measured.shape[-1] for each in self._blocks)
        self.learned, self.sampled, self.counts, self.floors, self.thinning = (
            torch.cat([getattr(each, name) for each in self._blocks])
            for name in ("learned", "sampled", "counts", "floors", "thinning")
        )
        self.measured = self._stacked([each.measured for each in self._blocks])
        self.weights = self._stacked([each.weights for each in self._blocks])

    @staticmethod
    def suits(model: Posterior) -> bool:
        """True if there are constants to move, and they alone move the simulator at the measurements."""
        is_fixed = not model.fields and all(
            block.reality.simulator.sampled is None for block in model.measured
        )
        return is_fixed and bool(model.measured) and bool(model.parameters.places("calibration"))

    def __call__(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        candidates = self._candidates(count, generator)
        losses = self.losses(candidates)
        # The best of many is often a flat fit with no slope to follow, so every other start has fewer.
        losses[2:, 1::2] = losses[2:, 1::2].masked_fill(losses[:2, 1::2].isfinite().any(0), math.inf)
        ends, hessians = self.descend(candidates[losses.argmin(0), torch.arange(count, device=losses.device)])
        positions = self._whole(ends)
        # The rows tell a noise's size, and may tell little of any other hyperparameter.
        variances = torch.ones_like(positions)
        variances[:, self._noise_places] = 1 / float(self.counts.max())
        covariances = torch.diag_embed(variances)
        places = self.moved.nonzero()
        covariances[:, places, places.T] = torch.linalg.pinv(hessians, rtol=1e-15, hermitian=True)
        return self._with_noise(positions, self._variances(self.residuals(ends))), covariances

    def is_wide(self, position: Tensor) -> bool:
        space = self.model.parameters
        found, variables = (
            space.report(space.unpack(position)[0]),
            self.model.spec.select(space.labels(self.moved)),
        )
        return any(_is_wide(each, float(found[each.name])) for each in variables if not each.is_log)

    def misfit(self, position: Tensor) -> float:
        """Returns the residuals' size over the measurements' spread.

        It is that of the worst output in which they form a pattern.
        """
        moved = position[self.moved].unsqueeze(0)
        shares = [0.0]
        for residuals, measured, weights in zip(
            self.residuals(moved)[0], self.measured, self.weights, strict=True
        ):
            residuals, measured = residuals[weights > 0], (measured * weights)[weights > 0]
            # The rows are sorted by their settings, so neighbours are alike in the first of them.
            correlation = float(residuals[1:] @ residuals[:-1] / residuals.square().sum())
            if correlation > max(_PATTERN, 2 / math.sqrt(max(len(residuals), 1))):
                shares.append(float(residuals.square().mean().sqrt() / measured.std()))
        return max(shares)

    def _candidates(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws starts: half from the priors, and half over each range's orders of magnitude."""
        spec, space = self.model.spec, self.model.parameters
        coordinates = normal((_CANDIDATES, count, int(self.moved.sum())), generator)
        for column, variable in enumerate(spec.select(space.labels(self.moved))):
            if (
                variable.distribution is None
                and not variable.is_log
                and variable.name not in tied_names(spec)
            ):
                low, high = variable.low, variable.high
                largest, shares = max(abs(low), abs(high)), uniform((2, _CANDIDATES, count // 2), generator)
                least = max(low, -high, _SMALLEST * largest * (low <= 0 <= high))
                signs = torch.where(shares[1] < max(high, 0) / (max(high, 0) - min(low, 0)), 1.0, -1.0)
                fractions = (signs * least * (largest / least) ** shares[0] - low) / (high - low)
                prior = coordinates[:, : count // 2, column]
                prior.copy_(ndtri(fractions).where((fractions > 0) & (fractions < 1), prior))
        return coordinates

    def losses(self, constants: Tensor) -> Tensor:
        """Minus the log posterior, roughly, at the coordinates of the constants alone."""
        losses = self.losses_of(self.residuals(constants)) + constants.square().sum(-1) / 2
        return losses.nan_to_num(math.inf, math.inf)

    def descend(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the ends of Levenberg–Marquardt from those coordinates, and the Hessians there."""
        ends, _, hessians = levenberg_marquardt(self, starts, torch.zeros_like(starts), are_rivals=True)
        return ends, hessians

    def losses_of(self, residuals: Tensor) -> Tensor:
        terms = torch.where(
            self.learned, self.counts * self._variances(residuals).log(), residuals.square().sum(-1)
        )
        return (self.thinning * terms).sum(-1) / 2

    def scales(self, residuals: Tensor) -> Tensor:
        return (self.thinning / self._variances(residuals)).sqrt().unsqueeze(-1)

    def _variances(self, residuals: Tensor) -> Tensor:
        return torch.where(self.learned, residuals.square().sum(-1) / self.counts + self.floors, 1.0)

    def residuals(self, position: Tensor, which: Tensor | None = None) -> Tensor:
        """Returns the residuals, `... x outputs x rows`, in units of any known noise."""

        def of(piece: Tensor) -> Tensor:
            values = self.model.parameters.unpack(self._whole(piece))[0]
            return self._stacked([each(values).expand(len(piece), -1, -1) for each in self._blocks])

        flat = position.reshape(-1, position.shape[-1])
        pieces = [
            of(piece)
            for piece in self._pace.split(flat, chunk_size(self.measured.numel() // 2, flat.device, 8))
        ]
        return torch.cat(pieces).reshape(*position.shape[:-1], *self.measured.shape)

    def _stacked(self, blocks: list[Tensor]) -> Tensor:
        if len(blocks) == 1:
            return blocks[0]
        return torch.cat([pad(each, (0, self.rows - each.shape[-1])) for each in blocks], -2)

    def _whole(self, moved: Tensor) -> Tensor:
        whole = moved.new_zeros(len(moved), len(self.moved))
        whole[:, self.moved] = moved
        return whole

    def _with_noise(self, positions: Tensor, variances: Tensor) -> Tensor:
        """Sets each learned noise to the coordinate, of a grid, that comes nearest to its variance."""
        grid = torch.linspace(-7, 7, 1401, dtype=positions.dtype, device=positions.device)
        every = self.model.parameters.unpack(grid.unsqueeze(-1).expand(-1, len(self.moved)))[0]
        values = torch.cat([every[name] for name in self._noise_groups], -1)
        wanted = variances[:, self.sampled].nan_to_num(math.inf).T.contiguous()
        places = torch.searchsorted(values[:, self.sampled].T.contiguous(), wanted).clamp(max=len(grid) - 1)
        positions[:, self._noise_places] = grid[places].T
        return positions


def _is_wide(variable: Variable, found: float) -> bool:
    """True if the range is so wide that it must be searched by orders of magnitude.

    The ends of a distribution are quantiles. A cut at zero makes one tiny, and means no more.
    """
    least, most = sorted(map(abs, (variable.low, variable.high)))
    spans_decades = variable.distribution is None and variable.low * variable.high > 0
    return variable.high - variable.low > _WIDE * abs(found) or (spans_decades and most > _WIDE**2 * least)
