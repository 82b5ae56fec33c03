"""The seam for a simulator that lives outside Python, and so can be checked before it is run."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self


class External(ABC):
    @abstractmethod
    def __call__(self, /, **values: float | str) -> Any: ...

    @property
    @abstractmethod
    def fingerprint(self) -> str | None:
        """Of the files that decide its outputs, for a journal to notice a change in them."""

    @abstractmethod
    def require_runnable(self, runs: Sequence[Mapping[str, float | str]], here: bool) -> None:
        """Refuse what would spoil any of the `runs`. They may be made elsewhere than `here`."""

    def bounded(self, timeout: float | None, stop: threading.Event) -> Self | None:
        """A copy whose runs end by themselves at the `timeout` or at `stop`. None if it has none."""
        return None
