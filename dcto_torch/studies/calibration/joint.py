"""The result of `calibrate` for several experiments."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from dcto_torch.diagnostics.cross_validation import CrossValidation
from dcto_torch.errors import InputError, require_choice
from dcto_torch.findings import Finding
from dcto_torch.imports import importing
from dcto_torch.problem.problem import Problem
from dcto_torch.studies.arviz_export import draws_to_arviz
from dcto_torch.studies.calibration import joint_saving, wording
from dcto_torch.studies.calibration.joint_record import JointRecord
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.words import in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dcto_torch.studies.report import Report


class JointCalibration(Calibration):
    """One posterior of several experiments. Index it by an experiment's name to predict or to design.

    Examples:
        >>> def experiment(y):
        ...     return dt.Problem(
        ...         calibration={"k": (0, 3)}, outputs="y", simulator=lambda k: k, measurements={"y": [y]},
        ...         noise_sd=0.1, discrepancy=False,
        ...     )
        >>> fit = dt.calibrate({"first": experiment(1.9), "second": experiment(2.1)}, seed=0)
        >>> fit["first"].predict()["y_mean"].round(1).tolist()
        [2.0]
    """

    def __init__(self, record: JointRecord) -> None:
        self._whole = record
        self._parts = {name: Calibration(record.record_of(name)) for name in record.parts}

    def __getitem__(self, name: str) -> Calibration:
        require_choice("The experiment", name, self._parts)
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    @property
    def _posterior(self) -> JointRecord:
        return self._whole

    @property
    def _record(self) -> CalibrationRecord:
        raise InputError(
            "This calibration is of several experiments, each with its own variables and outputs. Take one "
            f'of them first, as in fit["{next(iter(self))}"].'
        )

    @property
    def problem(self) -> Mapping[str, Problem]:  # type: ignore[override]
        """Each problem by its name, with the priors that it shares."""
        return {name: part.problem for name, part in self._parts.items()}

    def _settings(self, at: Any) -> list[pd.DataFrame | None]:
        if not isinstance(at, Mapping) or not at or not set(at) <= set(self._parts):
            raise InputError(
                "With several experiments, at is a dict of tables by experiment, as in "
                f'{{"{next(iter(self))}": table}}. They are {in_words(self)}.'
            )
        return [part._settings(at[name])[0] if name in at else None for name, part in self._parts.items()]

    def verdict(self) -> list[Finding]:
        return self._whole.findings

    def to_arviz(self) -> Any:
        return draws_to_arviz(self._whole.fit.spec, [self._whole.fit.draws], self.seed)

    @property
    def approximations(self) -> list[str]:
        return [f'In "{name}": {note}' for name, part in self._parts.items() for note in part.approximations]

    def cross_validate(
        self, by: str | None = None, folds: int | None = None, *, progress: bool | None = None
    ) -> CrossValidation:
        """Returns every experiment's leave-one-out tables, with its name before each output.

        See `Calibration`.
        """
        each = {
            name: part.cross_validate(by, folds, progress=progress)
            if part.problem.measurements is not None
            else part.cross_validate()
            for name, part in self._parts.items()
        }
        return CrossValidation.stacked(each)

    def plot(self, kind: str | None = None, by: str | None = None) -> "Figure":
        """Draws the constants and every experiment's fit, or else one `kind`.

        The kinds are those of a `Calibration`, and "experiments": each constant as each one sees it.
        """
        with importing():
            from dcto_torch.studies.calibration.joint_report import plot

        if by is not None:
            return super().plot(kind, by)
        return self._marked(plot(self._whole, "calibration" if kind is None else kind))

    def _report(self) -> "Report":
        with importing():
            from dcto_torch.studies.calibration.joint_report import joint_report

        return joint_report(self._whole)

    def _saved(self) -> tuple[str, dict[str, Any]]:
        return "experiments", joint_saving.pack(self._whole)

    def _answer(self) -> list[str]:
        return [*wording.joint_answer(self._whole), *wording.sampled_by(self._whole.fit)]

    def _tables(self) -> list[pd.DataFrame]:
        return [self._whole.without_single_groups(self.summary()), self._whole.alone_and_together()]
