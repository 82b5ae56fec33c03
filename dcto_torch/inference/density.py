"""A log density over `chains x parameters`, evaluated in pieces that fit the cache."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.inference.branches.tree import Tree
from dcto_torch.inference.groups.hierarchy import Hierarchy

LogDensity = Callable[[Tensor], Tensor]

GRADIENT_COST = 3.0
"""Of a value with its gradient by automatic differentiation, in values."""
_COSTLY_CHUNK = 8
# Under a time budget, pieces start this small, and are resized to take between these many seconds.
_FIRST_PIECE, _QUICK_PIECE, _SLOW_PIECE = 16, 0.1, 0.5


class Scout(Protocol):
    """A search for modes that knows what a density is made of."""

    def __call__(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """That many independent points near modes, with a guess at the covariance about each."""

    def is_wide(self, position: Tensor) -> bool:
        """Whether a range is of another order than the value that it has here."""

    def misfit(self, position: Tensor) -> float:
        """The size of any pattern that the fit leaves: 0 if there is none, and 1 if it explains nothing."""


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
    """One pure `function` for all chains. A point that cannot be evaluated gets minus infinity, alone.

    `simplify`, if there is one, gives a much cheaper density that resembles this one near some positions.
    A `hierarchy` or a `tree` is the same density, for a sampler that can use its structure. Given the best
    position so far, a `scan` gives starts for modes that are too narrow for a search to come upon.
    """

    function: LogDensity
    dimensions: int
    chunk: int = 4096
    simplify: "Callable[[Tensor], Density] | None" = None
    gradient_cost: float = GRADIENT_COST
    scout: Scout | None = None
    hierarchy: Hierarchy | None = None
    tree: Tree | None = None
    least_piece: int = 1
    scan: Callable[[Tensor], Tensor] | None = None
    _pace: Pace = field(default_factory=Pace, init=False, repr=False, compare=False)

    @property
    def piece(self) -> int:
        """How many points a call takes: the `chunk` that fits the cache, or more, to repay the call."""
        return max(self.chunk, self.least_piece)

    @property
    def is_costly(self) -> bool:
        """Whether its time goes by the points evaluated, and hardly by the calls."""
        return self.chunk <= _COSTLY_CHUNK

    def __call__(self, positions: Tensor) -> Tensor:
        """The log density at `... x chains x parameters`."""
        with torch.no_grad():
            values = [function(piece) for function, piece in self._pieces(positions)]
        return _finite(torch.cat(values)).reshape(positions.shape[:-1])

    def with_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient, which is zero where it does not exist."""
        values, gradients = [], []
        with torch.enable_grad():
            for function, piece in self._pieces(positions.detach()):
                value = function(piece.requires_grad_())
                gradients.append(torch.autograd.grad(value.sum(), piece)[0])
                values.append(value.detach())
        gradient = torch.cat(gradients).nan_to_num(0.0, 0.0, 0.0)
        return _finite(torch.cat(values)).reshape(positions.shape[:-1]), gradient.reshape(positions.shape)

    def of_chain(self, index: int) -> LogDensity:
        """One chain's own density, for a sampler that cannot take them all at once."""
        return self.function

    def _pieces(self, positions: Tensor) -> Iterator[tuple[LogDensity, Tensor]]:
        flat = positions.reshape(-1, self.dimensions)
        return ((self.function, piece) for piece in self._pace.split(flat, self.piece))


@dataclass(frozen=True)
class ChainwiseDensity(Density):
    """Each chain has a density of its own: `for_chains(i, j)` is that of the chains from i to before j."""

    for_chains: Callable[[int, int], LogDensity] = field(kw_only=True)
    functions: Sequence[LogDensity] = field(kw_only=True)

    @classmethod
    def of(
        cls, for_chains: Callable[[int, int], LogDensity], chains: int, dimensions: int, chunk: int
    ) -> "ChainwiseDensity":
        functions = []
        for start in range(0, chains, chunk):
            clock.check()
            functions.append(for_chains(start, start + chunk))
        return cls(functions[0], dimensions, chunk, for_chains=for_chains, functions=functions)

    def of_chain(self, index: int) -> LogDensity:
        return self.for_chains(index, index + 1)

    def _pieces(self, positions: Tensor) -> Iterator[tuple[LogDensity, Tensor]]:
        for layer in positions.reshape(-1, *positions.shape[-2:]):
            for pair in zip(self.functions, layer.split(self.chunk), strict=True):
                clock.check()
                yield pair


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)
