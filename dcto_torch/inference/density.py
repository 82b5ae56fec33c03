"""A log density over `chains x parameters`, evaluated in pieces that fit the cache."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.sizing import chunk_size, chunks_size
from dcto_torch.inference.groups.hierarchy import Hierarchy
from dcto_torch.inference.partition import Partition
from dcto_torch.inference.replay import Replayed

LogDensity = Callable[[Tensor], Tensor]

GRADIENT_COST = 3.0
"""The cost of a value with its gradient by automatic differentiation, in values."""
# The Python overhead of one call of a density, as the `work` that takes about as long. It belongs to no
# device, so that the same problem gets the same algorithm everywhere.
_CALL_WORK = 150_000
# Values of `break_even`. Up to the first, the fewest chains that R-hat needs already cost half as much as the
# call. From the second on, a call for every chain of a run is mostly overhead.
_COSTLY, _CHEAP = 8, 64
# Under a time budget, pieces start this small, and are resized to take between these many seconds.
_FIRST_PIECE, _QUICK_PIECE, _SLOW_PIECE = 16, 0.1, 0.5


class LeastSquares(Protocol):
    """Finds modes by least squares on the residuals behind a density, and judges the fit there."""

    def __call__(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Returns that many independent points near modes, with a guess at the covariance about each."""

    def is_wide(self, position: Tensor) -> bool:
        """Says whether a range is of another order than the value that it has here."""

    def misfit(self, position: Tensor) -> float:
        """Measures any pattern that the fit leaves: 0 if there is none, and 1 if it explains nothing."""


class Funnel(NamedTuple):
    """The coordinate of a `scale`, on which the posterior width of the `governed` ones depends."""

    scale: int
    governed: list[int]


class Pace:
    """Splits work into pieces, and looks at the clock between them.

    A piece cannot be stopped halfway, and how long a user's simulator takes is not known beforehand. So under
    a time budget the pieces start small, and grow only while they prove quick.
    """

    def __init__(self) -> None:
        self._size = _FIRST_PIECE

    def split(self, rows: Tensor, most: int) -> Iterator[Tensor]:
        if math.isinf(clock.seconds_left()):
            for piece in rows.tensor_split(math.ceil(len(rows) / most)):
                clock.check()
                yield piece
            return
        while len(rows):
            clock.check()
            size, start = min(self._size, most), time.monotonic()
            yield rows[:size]
            seconds = time.monotonic() - start
            if seconds > _SLOW_PIECE or (seconds < _QUICK_PIECE and size <= len(rows)):
                self._size = max(size // 2, 1) if seconds > _SLOW_PIECE else 4 * size
            rows = rows[size:]


@dataclass(frozen=True)
class Density:
    """A log density: one pure `function` for all chains, minus infinity where it cannot be evaluated.

    `work` is about how many numbers the evaluation of one point holds. The samplers choose their algorithms
    by it, and `gp/sizing.py` the size of a piece, which is `least_piece` points at least. `solving`
    is the further work of a simulator that solves for one point at a time.

    `simplify`, if there is one, gives a much cheaper density that resembles this one near some positions.
    A `hierarchy` or a `partition` is the same density, for a sampler that can use its structure. Given the
    best position so far, a `scan` gives starts for modes that are too narrow for a search to come upon.
    Where a GP keeps the density from being a sum of squares, least squares without it may `guide` a search.
    """

    function: LogDensity
    dimensions: int
    _: KW_ONLY
    work: int = 36
    solving: int = 0
    least_piece: int = 1
    gradient_cost: float = GRADIENT_COST
    simplify: "Callable[[Tensor], Density] | None" = None
    least_squares: LeastSquares | None = None
    guide: LeastSquares | None = None
    scan: Callable[[Tensor], Tensor] | None = None
    hierarchy: Hierarchy | None = None
    partition: Partition | None = None
    funnel: Funnel | None = None
    pace: Pace = field(default_factory=Pace, repr=False, compare=False)

    @property
    def break_even(self) -> int:
        """How many points take as long to evaluate as the overhead of the call does."""
        return max(_CALL_WORK // max(self.work + self.solving, 1), 4)

    @property
    def shared_cost(self) -> float:
        """The work that a partition's tries share, over that of one try."""
        assert self.partition is not None
        shared = self.partition.shared_work
        return (shared + self.solving) / max(self.work - shared, 1)

    @property
    def is_costly(self) -> bool:
        """True if evaluating n points costs about n times as much as one."""
        return self.break_even <= _COSTLY

    @property
    def is_cheap(self) -> bool:
        """True if evaluating dozens of points costs about as much as one."""
        return self.break_even >= _CHEAP

    def piece(self, device: torch.device) -> int:
        """Returns how many points one call takes. Nothing but the size of a batch may depend on it."""
        return max(chunk_size(self.work, device), self.least_piece)

    def with_function(self, function: LogDensity) -> "Density":
        """Returns another density that costs about as much, and has none of this one's structure."""
        return Density(
            function,
            self.dimensions,
            work=self.work,
            solving=self.solving,
            least_piece=self.least_piece,
            gradient_cost=self.gradient_cost,
            pace=self.pace,
        )

    def __call__(self, positions: Tensor) -> Tensor:
        """Returns the log density at `... x chains x parameters`."""
        values = [calls.value(piece)[0] for calls, piece in self._pieces(positions)]
        return torch.cat(values).reshape(positions.shape[:-1])

    def with_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the log density and its gradient, which is zero where it does not exist."""
        found = [calls.with_gradient(piece) for calls, piece in self._pieces(positions.detach())]
        values, gradients = map(torch.cat, zip(*found, strict=True))
        return values.reshape(positions.shape[:-1]), gradients.reshape(positions.shape)

    def by_block(self, positions: Tensor) -> Tensor:
        """Returns the `Partition.terms` at `tries x chains x parameters`."""
        assert self.partition is not None
        work = self.work + (len(positions) - 1) * (self.work - self.partition.shared_work)
        pieces = self.pace.split(positions.transpose(0, 1), chunks_size(work, positions.device))
        return torch.cat([self._terms(piece.transpose(0, 1))[0] for piece in pieces], 1)

    def of_chain(self, index: int) -> LogDensity:
        """Returns one chain's own density, for a sampler that cannot take them all at once."""
        return self.function

    @cached_property
    def _terms(self) -> Replayed:
        assert self.partition is not None
        return _replayed_values(self.partition.terms)

    @cached_property
    def _calls(self) -> "_Calls":
        return _Calls.of(self.function)

    def _pieces(self, positions: Tensor) -> Iterator[tuple["_Calls", Tensor]]:
        flat = positions.reshape(-1, self.dimensions)
        return ((self._calls, piece) for piece in self.pace.split(flat, self.piece(flat.device)))


@dataclass(frozen=True)
class ChainwiseDensity(Density):
    """Each chain has a density of its own: `for_chains(i, j)` is that of the chains from i to before j."""

    for_chains: Callable[[int, int], LogDensity] = field(kw_only=True)
    calls: Sequence["_Calls"] = field(kw_only=True)
    chunk: int = field(kw_only=True)

    @classmethod
    def of(
        cls, for_chains: Callable[[int, int], LogDensity], chains: int, dimensions: int, chunk: int
    ) -> "ChainwiseDensity":
        functions = []
        for start in range(0, chains, chunk):
            clock.check()
            functions.append(for_chains(start, start + chunk))
        return cls(
            functions[0],
            dimensions,
            chunk=chunk,
            for_chains=for_chains,
            calls=list(map(_Calls.of, functions)),
        )

    def of_chain(self, index: int) -> LogDensity:
        return self.for_chains(index, index + 1)

    def _pieces(self, positions: Tensor) -> Iterator[tuple["_Calls", Tensor]]:
        for layer in positions.reshape(-1, *positions.shape[-2:]):
            for pair in zip(self.calls, layer.split(self.chunk), strict=True):
                clock.check()
                yield pair


class _Calls(NamedTuple):
    value: Replayed
    with_gradient: Replayed

    @classmethod
    def of(cls, function: LogDensity) -> "_Calls":
        return cls(_replayed_values(function), Replayed(partial(_with_gradient, function)))


def _replayed_values(function: LogDensity) -> Replayed:
    """Returns the `function` with no gradient, and with minus infinity for what it cannot evaluate."""
    return Replayed(torch.no_grad()(lambda piece: (_finite(function(piece)),)))


@torch.enable_grad()
def _with_gradient(function: LogDensity, piece: Tensor) -> tuple[Tensor, Tensor]:
    value = function(piece := piece.detach().requires_grad_())
    (gradient,) = torch.autograd.grad(value.sum(), piece)
    return _finite(value.detach()), gradient.nan_to_num(0.0, 0.0, 0.0)


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)
