"""The result of an inversion."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcto_torch.digits import within
from dcto_torch.errors import InputError, require_choice
from dcto_torch.findings import Finding, gravest_first
from dcto_torch.imports import importing
from dcto_torch.reporting.arviz_data import arviz_data
from dcto_torch.reporting.precision import with_digits
from dcto_torch.studies.arviz_export import LIBRARY
from dcto_torch.studies.provenance import installed_versions
from dcto_torch.studies.result import Result
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.words import in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dcto_torch.studies.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class Inversion(Result):
    """The best run made, how well it fits, and what else might.

    Attributes:
        method: As given to `invert`.
        seed: The seed that repeats this result.
        bounds: The range of each variable.
        best: The inputs of the best run.
        rmse: Its root mean squared error, weighted and after the transform, as are the next three.
        r_squared: Its squared correlation with the target.
        norm_d: Its squared error over that of the target's mean: 1 − Nash–Sutcliffe efficiency.
        noise_sd: The measurement error that was allowed for, as given or as estimated.
        runs: A row for each finished run: its inputs, and then `rmse`, `stage` and `failure`.
        series: What each run returned, with a row for each time and a column for each run.
        fit: The `target` and the `best` run at the times that count, in their own units.
        knots: The spline's knots in order: `time`, the squared `error` after each, and whether it is `used`.
        plausible: A sample of the inputs that are not ruled out.
        plausible_share: The share of the whole input space that is not ruled out.

    Examples:
        >>> import numpy as np
        >>> def decay(rate):
        ...     return np.exp(-rate * np.arange(5))
        >>> bool(dt.invert(decay, {"rate": (0, 1)}, decay(0.3), budget=12).rmse < 0.01)
        True
    """

    method: str
    seed: int
    bounds: dict[str, tuple[float, float]]
    best: dict[str, float]
    rmse: float
    r_squared: float
    norm_d: float
    noise_sd: float
    runs: pd.DataFrame
    series: pd.DataFrame
    fit: pd.DataFrame
    knots: pd.DataFrame
    plausible: pd.DataFrame
    plausible_share: float
    _findings: tuple[Finding, ...]
    _versions: dict[str, str] = field(default_factory=installed_versions)

    def verdict(self) -> list[Finding]:
        """Returns the findings, which say why the answer may not be reliable.

        It is empty when all is well.
        """
        return list(self._findings)

    def summary(self) -> pd.DataFrame:
        """Returns each variable's `best` value, the span of the plausible sample, and its range."""
        low, high = pd.DataFrame(self.bounds).to_numpy()
        spans = {"plausible_low": self.plausible.min(), "plausible_high": self.plausible.max()}
        return pd.DataFrame({"best": self.best, **spans, "low": low, "high": high}, index=list(self.bounds))

    def plot(self, kind: str | None = "all") -> "Figure":
        """Draws one of "fit", "knots", "elbow" and "progress", or "all" four."""
        with importing():
            from dcto_torch.reporting.canvas import displayable
            from dcto_torch.reporting.inversion_plots import PANELS, inversion_figure

        kind = "all" if kind is None else kind
        require_choice("kind", kind, [*PANELS, "all"])
        progress = self.runs.iloc[:, -3:-1].set_axis(["rmse", "stage"], axis=1)
        panels = PANELS if kind == "all" else [kind]
        return displayable(inversion_figure(self.fit, self.knots, progress, panels))

    def to_arviz(self) -> Any:
        """Returns the `plausible` sample as one chain: `InferenceData` on ArviZ 0.x, a `DataTree` on 1.x."""
        if self.plausible.empty:
            raise InputError("Every input is ruled out, so there is no plausible sample to give to ArviZ.")
        sample = {name: column.to_numpy()[np.newaxis] for name, column in self.plausible.items()}
        note = "These are the inputs that are not ruled out, and not draws from a posterior."
        return arviz_data(sample, None, LIBRARY | {"note": note})

    def _report(self) -> "Report":
        with importing():
            from dcto_torch.studies.inversion.report import inversion_sections, next_runs
            from dcto_torch.studies.report import Report

        spans = self.runs[list(self.best)].agg(np.ptp) / 100
        inputs = in_words((f"{name} = {within(value, spans[name])}" for name, value in self.best.items()), 20)
        answer = [f"The best match has {inputs}.", " ".join(self._answer())]
        settings = {"method": self.method, "runs": str(len(self.runs)), "noise_sd": f"{self.noise_sd:.4g}"}
        sections = inversion_sections(
            self.summary(), self.runs, self.plot, settings | {"seed": str(self.seed)}
        )
        title = f"Inversion for {in_words(self.best, 4)}"
        advice = "Use these inputs, and look at the match below for any part of the series that they miss."
        return Report(
            title,
            answer,
            advice,
            self.verdict(),
            sections,
            self._versions,
            next_runs(self.plausible, self.runs),
        )

    def _saved(self) -> tuple[str, dict[str, Any]]:
        """Packs the result. It holds every run, so it needs no simulator to load."""
        members = {each.name: getattr(self, each.name) for each in fields(self) if each.name[0] != "_"}
        members["findings"] = pack_findings(self._findings)
        return "inversion", {"members": members, "versions": self._versions}

    def _answer(self) -> list[str]:
        share = f"{100 * self.plausible_share:.3g}%" if self.plausible_share >= 1e-3 else "under 0.1%"
        return [
            f"The best of {len(self.runs)} runs has RMSE {self.rmse:.4g}, R² {self.r_squared:.4f} "
            f"and normD {self.norm_d:.3g}.",
            f"Not yet ruled out: {share if len(self.plausible) else 'none'} of the input space.",
        ]

    def _tables(self) -> list[pd.DataFrame]:
        return [self.summary()]

    def _printed(self, reword: Callable[[str], str]) -> str:
        lines = [
            *self._answer(),
            "",
            with_digits(self.summary(), "-").to_string(),
            "",
            *(
                textwrap.fill(reword(f"{finding.severity}: {finding}"), 100, subsequent_indent="  ")
                for finding in gravest_first(self._findings)
            ),
        ]
        return "\n".join(lines).rstrip()


def unpack(packed: dict[str, Any]) -> Inversion:
    members = dict(packed["members"])
    findings = tuple(unpack_findings(members.pop("findings")))
    return Inversion(**members, _findings=findings, _versions=packed["versions"])
