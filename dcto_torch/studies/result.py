"""What every result can do."""

import os
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from dcto_torch.findings import Finding, gravest_first
from dcto_torch.imports import importing
from dcto_torch.reporting import markup
from dcto_torch.reporting.precision import as_text
from dcto_torch.storage import archive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dcto_torch.studies.report import Report

# In characters. It fits a notebook's cell and a wide terminal.
_WIDTH = 100


class Result(ABC):
    """Prints as the answer in words, its tables and its findings."""

    @abstractmethod
    def verdict(self) -> list[Finding]:
        """Returns the findings: every reason to be careful with this answer. It is empty when all is well."""

    @abstractmethod
    def _answer(self) -> list[str]:
        """Returns the answer in words, a sentence or two to a paragraph."""

    @abstractmethod
    def _tables(self) -> list[pd.DataFrame]:
        """Returns the tables that back the answer."""

    @abstractmethod
    def plot(self, kind: str | None = None) -> "Figure":
        """Draws the result's main figure, or else one `kind`.

        The kinds are "design", "calibration", "parameters", "fit", "cross-validation", "sensitivity"
        and "chains".
        """

    def _marked(self, figure: "Figure") -> "Figure":
        """Marks a figure whose draws are not to be used, since it travels without its verdict."""
        if any(finding.code == "not-converged" for finding in self.verdict()):
            figure.suptitle("Not converged: read verdict() before using this", color="firebrick")
        return figure

    @abstractmethod
    def _report(self) -> "Report":
        """Returns what the report says."""

    @abstractmethod
    def _saved(self) -> tuple[str, dict[str, Any]]:
        """Returns the kind of archive, and its content."""

    @abstractmethod
    def to_arviz(self) -> Any:
        """Returns the draws by chain: an `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one self-contained HTML file: the answer, the verdict, and the evidence for them."""
        with importing():
            from dcto_torch.studies.report import write_report

        write_report(self._report, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one archive, which `load` opens in this release and in every later one."""
        archive.write(path, *self._saved())

    def _repr_html_(self) -> str:
        return markup.notebook(self._answer(), self._tables(), self.verdict())

    def __repr__(self) -> str:
        return self._printed(str)

    def _printed(self, reword: Callable[[str], str]) -> str:
        blocks = ["\n".join(textwrap.fill(reword(paragraph), _WIDTH) for paragraph in self._answer())]
        blocks += [as_text(table) for table in self._tables() if not table.empty]
        findings = [
            textwrap.fill(reword(f"{f.severity}: {f}"), _WIDTH, initial_indent="- ", subsequent_indent="  ")
            for f in gravest_first(self.verdict())
        ]
        blocks.append("\n".join(["Findings:", *findings]) if findings else "No findings.")
        return "\n\n".join(blocks)


def printed(result: Result, reword: Callable[[str], str]) -> str:
    """Returns the result as it prints, with each sentence passed through `reword`."""
    return result._printed(reword)


def report_of(result: Result) -> "Report":
    return result._report()
