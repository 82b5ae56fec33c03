"""Replays a pure function as a CUDA graph, so that a GPU need not wait for Python between its operations."""

import gc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

Function = Callable[[Tensor], tuple[Tensor, ...]]

# Recording costs about as much as this many plain calls, so a shape is recorded once it has had them.
_PLAIN_CALLS = 2


class _Graph(NamedTuple):
    graph: torch.cuda.CUDAGraph
    argument: Tensor
    results: tuple[Tensor, ...]

    def __call__(self, argument: Tensor) -> tuple[Tensor, ...]:
        self.argument.copy_(argument)
        self.graph.replay()
        return tuple(each.clone() for each in self.results)


class Replayed:
    """The same `function`, with a graph for each shape that recurs on a GPU.

    One that needs the host, as with a NumPy simulator, is always called plainly.
    """

    def __init__(self, function: Function) -> None:
        self._function, self._can_record = function, True
        self._calls: Counter[torch.Size] = Counter()
        self._graphs: dict[torch.Size, _Graph] = {}

    def __call__(self, argument: Tensor) -> tuple[Tensor, ...]:
        if (graph := self._graphs.get(argument.shape)) is not None:
            return graph(argument)
        if not (argument.is_cuda and self._can_record):
            return self._function(argument)
        self._calls[argument.shape] += 1
        return (
            self._recorded(argument)
            if self._calls[argument.shape] > _PLAIN_CALLS
            else self._function(argument)
        )

    def _recorded(self, argument: Tensor) -> tuple[Tensor, ...]:
        """Calls the function, and keeps its graph if that gives the same results."""
        own = argument.clone()
        with _on_side_stream(argument.device):
            with _waits() as waits:
                results = self._function(own)
            graph = None if waits else self._captured(own)
        self._can_record = graph is not None and all(
            torch.allclose(a, b, rtol=1e-6, atol=1e-6, equal_nan=True)
            for a, b in zip(graph(argument), results, strict=True)
        )
        if graph is not None and self._can_record:
            self._graphs[argument.shape] = graph
        return results

    def _captured(self, argument: Tensor) -> _Graph | None:
        # Graphs never run at once, and their results are copied out, so they can share their memory.
        pool = next((each.graph.pool() for each in self._graphs.values()), None)
        try:
            with _capturing(pool) as graph:
                results = self._function(argument)
        except Exception:
            # A capture that fails leaves CUDA's default generator unusable, until another one has ended.
            with _capturing(None):
                argument.clone()
            return None
        return _Graph(graph, argument, results)


@contextmanager
def _capturing(pool: Any) -> Iterator[torch.cuda.CUDAGraph]:
    """Does as `torch.cuda.graph`, which would first wait for the card and empty its cache."""
    graph, collects = torch.cuda.CUDAGraph(), gc.isenabled()
    # Collecting an older graph would spoil this one.
    gc.disable()
    try:
        graph.capture_begin(pool, capture_error_mode="thread_local")
        try:
            yield graph
        except BaseException:
            with suppress(RuntimeError):
                graph.capture_end()
            raise
        graph.capture_end()
    finally:
        if collects:
            gc.enable()


@contextmanager
def _waits() -> Iterator[list[warnings.WarningMessage]]:
    """Gives a list that, after the block, holds each of its waits for the host."""
    found: list[warnings.WarningMessage] = []
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield found
        finally:
            torch.cuda.set_sync_debug_mode(before)
    found += [each for each in raised if "called a synchronizing" in str(each.message)]


@contextmanager
def _on_side_stream(device: torch.device) -> Iterator[None]:
    """Runs a block in its turn, on a stream that can be captured, as the default one cannot."""
    main, side = torch.cuda.current_stream(device), _side_stream(device)
    side.wait_stream(main)
    try:
        with torch.cuda.stream(side):
            yield
    finally:
        main.wait_stream(side)


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """Returns the one for a device. Each new stream would get its own workspace from cuBLAS."""
    return torch.cuda.Stream(device)
