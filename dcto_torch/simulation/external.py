"""The seam for a simulator that lives outside Python, and so can be checked before it is run."""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import pandas as pd


class External(ABC):
    _timeout: float | None = None
    _stop: threading.Event | None = None
    _record: pd.DataFrame | None = None

    @abstractmethod
    def __call__(self, /, **values: float | str) -> Any: ...

    @property
    @abstractmethod
    def fingerprint(self) -> str | None:
        """The digest of the files that decide its outputs, for a journal to notice a change in them."""

    @property
    def further_parts(self) -> dict[str, str]:
        """The digests, by name, of whatever else decides its outputs, such as a script that it runs."""
        return {}

    def rounded(self, values: Mapping[str, float | str]) -> Mapping[str, float | str]:
        """Returns the values as the simulator will be given them."""
        return values

    @abstractmethod
    def require_runnable(self, runs: Sequence[Mapping[str, float | str]], here: bool) -> None:
        """Refuses what would spoil any of the `runs`. They may be made elsewhere than `here`."""

    def bounded(self, timeout: float | None, stop: threading.Event) -> Self:
        """Returns a copy whose runs end by themselves at the `timeout` or at `stop`."""
        bounded = copy.copy(self)
        bounded._timeout, bounded._stop = timeout, stop
        return bounded

    def driven(self, record: pd.DataFrame) -> Self:
        """Returns a copy whose every run gets a `record`: the times, and then a column for each signal."""
        driven = copy.copy(self)
        driven._record = record
        return driven

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the event, which cannot reach another process. There a run ends with its worker."""
        return vars(self) | {"_stop": None}
