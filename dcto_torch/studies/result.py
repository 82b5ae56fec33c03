"""What every result can do."""

import os
import textwrap
import warnings
from abc import ABC, abstractmethod
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.reporting import markup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 100


class Result(ABC):
    """Prints as the answer in words, its tables and its findings."""

    @abstractmethod
    def verdict(self) -> list[Finding]:
        """Every reason to doubt this answer. Empty when all is well."""

    @abstractmethod
    def _answer(self) -> list[str]:
        """The answer in words, a sentence or two to a paragraph."""

    @abstractmethod
    def _tables(self) -> list[pd.DataFrame]:
        """The tables that back the answer."""

    def plot(self, kind: str | None = None) -> "Figure":
        """The result's main figure, or else one `kind`.

        The kinds are "design", "calibration", "parameters", "fit", "cross-validation", "sensitivity"
        and "chains".
        """
        return load_module("presentation.plots").plot(self, kind)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file: the answer, the verdict, and the evidence for them."""
        load_module("presentation.reports").write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one archive, which `load` opens in this release and in every later one."""
        load_module("saving").save(self, path)

    def to_arviz(self) -> Any:
        """The draws by chain: an `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""
        return load_module("presentation.arviz_export").to_arviz(self)

    def _repr_html_(self) -> str:
        return markup.notebook(self._answer(), self._tables(), self.verdict())

    def __repr__(self) -> str:
        blocks = ["\n".join(textwrap.fill(paragraph, _WIDTH) for paragraph in self._answer())]
        blocks += [as_text(table) for table in self._tables() if not table.empty]
        findings = [
            textwrap.fill(str(f), _WIDTH, initial_indent="- ", subsequent_indent="  ") for f in self.verdict()
        ]
        blocks.append("\n".join(["Findings:", *findings]) if findings else "No findings.")
        return "\n\n".join(blocks)


def load_module(module: str) -> Any:
    """These modules build on the results, and Matplotlib is slow to load, so each loads on first use."""
    with warnings.catch_warnings():
        return import_module(f"dcto_torch.studies.{module}")


def as_text(table: pd.DataFrame) -> str:
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format, "probability": "{:.0%}".format}
    return table.to_string(float_format="{:.4g}".format, formatters=formats, na_rep="-", index_names=False)
