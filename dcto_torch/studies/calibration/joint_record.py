"""All that a calibration of several experiments holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from dcto_torch.diagnostics.calibration import experiment_findings, shared_findings
from dcto_torch.findings import Finding
from dcto_torch.inference.draws import Draws
from dcto_torch.models.fit import Fit
from dcto_torch.studies.calibration.record import CalibrationRecord, PosteriorRecord


@dataclass(frozen=True, kw_only=True)
class JointRecord(PosteriorRecord):
    """`parts` holds each experiment's model with the joint draws, and `alone` the draws that it gives alone.

    A loaded result has the findings that it was given: those of the whole, and by name each experiment's own.
    """

    parts: Mapping[str, Fit]
    alone: Mapping[str, Draws | None]
    saved_own_findings: Mapping[str, list[Finding]] = field(default_factory=dict)

    @cached_property
    def shared_findings(self) -> list[Finding]:
        return shared_findings(self.fit, self.alone) if self.saved_findings is None else self.saved_findings

    @cached_property
    def own_findings(self) -> Mapping[str, list[Finding]]:
        return self.saved_own_findings or {
            name: experiment_findings(part) for name, part in self.parts.items()
        }

    @property
    def findings(self) -> list[Finding]:
        own = self.own_findings
        named = [replace(each, message=f'In "{name}": {each.message}') for name in own for each in own[name]]
        return [*self.shared_findings, *named]

    def record_of(self, name: str) -> CalibrationRecord:
        return _PartRecord(self.parts[name], self.versions, whole=self, name=name)

    def without_single_groups(self, summary: pd.DataFrame) -> pd.DataFrame:
        for name, part in self.parts.items():
            rows = part.draws.summary()
            dropped = rows.index.difference(self.record_of(name).without_single_groups(rows).index)
            summary = summary.drop([f"{name}: {label}" for label in dropped])
        return summary

    def alone_and_together(self) -> pd.DataFrame:
        """Returns each shared constant's interval from each experiment alone, and from them all."""
        summaries = {f"{name} alone": each.summary() for name, each in self.alone.items() if each is not None}
        summaries["together"] = self.fit.draws.summary()
        rows = {
            f"{label}, {name}": summary.loc[label, "mean":"q95"]
            for label in self.fit.compiled.calibration_labels
            if sum(label in each.index for each in summaries.values()) > 2
            for name, summary in summaries.items()
            if label in summary.index
        }
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"))


@dataclass(frozen=True, kw_only=True)
class _PartRecord(CalibrationRecord):
    """Its findings are those of the `whole`, and those of the experiment of that `name`."""

    whole: JointRecord
    name: str

    @cached_property
    def findings(self) -> list[Finding]:
        return [*self.whole.shared_findings, *self.whole.own_findings[self.name]]
