"""What every result of a calibration or a design can do."""

import textwrap
import warnings
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import pandas as pd

from dcto_torch.findings import Finding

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

        The kinds are "design", "calibration", "parameters", "fit", "cross-validation", "sensitivity" and "chains".
        """
        with warnings.catch_warnings():
            from dcto_torch.studies.presentation.plots import plot
        return plot(self, kind)

    def __repr__(self) -> str:
        blocks = ["\n".join(textwrap.fill(paragraph, _WIDTH) for paragraph in self._answer())]
        blocks += [as_text(table) for table in self._tables() if not table.empty]
        findings = [
            textwrap.fill(str(f), _WIDTH, initial_indent="- ", subsequent_indent="  ") for f in self.verdict()
        ]
        blocks.append("\n".join(["Findings:", *findings]) if findings else "No findings.")
        return "\n\n".join(blocks)


def as_text(table: pd.DataFrame) -> str:
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format, "probability": "{:.0%}".format}
    return table.to_string(float_format="{:.4g}".format, formatters=formats, na_rep="-", index_names=False)
