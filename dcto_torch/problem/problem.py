"""Everything that the user states before a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from torch.distributions import Distribution

from dcto_torch.problem.counts import Counts
from dcto_torch.problem.curve import Curve
from dcto_torch.problem.expensive import Expensive
from dcto_torch.problem.fidelity import Fidelity
from dcto_torch.problem.forms import Choice, Integer, Linear, Log, PerGroup, Varying
from dcto_torch.problem.noise import Noise
from dcto_torch.problem.options import Discrepancy, Emulator
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import respecify, specify
from dcto_torch.tables import TableLike

if TYPE_CHECKING:
    from botorch.models.model import Model

Range = float | tuple[float, float] | Log | Distribution | Choice | Integer | Varying | PerGroup | None
Bias = bool | str | Discrepancy | None
Variables = Sequence[str] | Mapping[str, Range] | Mapping[str | tuple[str, ...], Any]


class Problem:
    """A simulator, the measurements of the real thing, and the role of each variable.

    Args:
        controls: x, known, and varying in service.
        calibration: t_c, unknown constants.
        design: t_d, ours to choose. Each of the three is a list of names, whose ranges are the span of the
            data; or a dict of name to `(low, high)`, `Log(low, high)`, a torch, Pyro or SciPy distribution,
            or one number to hold it at. A column of text is a category. Calibration parameters can share a
            prior, as in `{("a", "b"): MultivariateNormal(...)}`.
        outputs: the names of the outputs.
        runs: a table of simulator runs, to be emulated.
        simulator: instead of `runs`, a cheap function of one keyword array per variable, or a `Curve`.
            Or an `Expensive` one, whose runs we choose, after any `runs` given.
        measurements: a table of the controls, the design variables and the outputs. An output's cell may be
            censored, as in "<1" or ">40".
        noise_sd: the measurement error: a number, a column's name, a dict of either by output, or None to
            learn it. A key of the dict that names a control or a design variable is the error in its values.
        noise_covariance: instead of `noise_sd`, a matrix over the rows of `measurements`, or a dict by
            output.
        discrepancy: True, False, a `Discrepancy`, or "robust" for a simulator that may be no use at all; or
            a dict of them by output. By default it is on when there are measurements, and an output that
            was never measured borrows the relative size that the others show.
        emulator: an `Emulator`. By default its mean and kernel are chosen by cross-validation. Or, instead of
            `runs`, a fitted BoTorch model in physical units, over the controls, the design variables and the
            calibration parameters in that order. Every range must then be given.
        constraints: `Linear` constraints between design variables, or between calibration parameters.
        series: the control that is time, when each run is a series with a row for each time.
        transform: "log", "log1p", "sqrt" or "logit", or a dict of them by output. The model works on that
            scale, as do the noise and the discrepancy. Predictions, goals and plots stay in physical units.
        noise: instead of `noise_sd`, a `Noise` or `Counts`, or a dict of them by output.
        group: the column of the measurements that says which specimen, batch or subject a row belongs to.
            Each group has its own value of every `PerGroup` parameter, and a bias beside the shared one.
            A list names nested levels, the outer first, and each level adds its own.
        derived: by name, known formulas that can take goals. Each is a function of some inputs or outputs,
            by keyword; or text, such as "strength - stress".
        scatter: by design variable, how far a built part strays from its design: a standard deviation, or a
            distribution of the error.
        signals: columns of the measurements that change along a series and drive the simulator, such as a
            logged current. A `Curve` gets each as an array beside the times, once for each group or setting.
        field: the controls over which each run gives a whole field, such as `["x", "y"]`. The runs have a row
            for each node, on a grid or scattered, and the measurements may lie anywhere inside.
        fidelity: a `Fidelity`, if the simulator can be run at several levels of cost and accuracy.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, calibration={"k": (0, 3)}, outputs="y", simulator=lambda d, k: k * d,
        ...     measurements={"d": [0.2, 0.5, 0.9], "y": [0.4, 1.0, 1.8]}, noise_sd=0.01, discrepancy=False,
        ... )
        >>> len(problem.measurements)
        3
    """

    def __init__(
        self,
        *,
        controls: Variables | None = None,
        calibration: Variables | None = None,
        design: Variables | None = None,
        outputs: str | Sequence[str],
        runs: TableLike | None = None,
        simulator: Callable[..., Any] | Curve | Expensive | None = None,
        measurements: TableLike | None = None,
        noise_sd: float | str | Mapping[str, float | str | None] | None = None,
        noise_covariance: Any = None,
        discrepancy: Bias | Mapping[str, Bias] = None,
        emulator: "Emulator | Model | None" = None,
        constraints: Linear | Sequence[Linear] | None = (),
        series: str | None = None,
        transform: str | Mapping[str, str | None] | None = None,
        noise: Noise | Counts | Mapping[str, Noise | Counts | None] | None = None,
        group: str | Sequence[str] | None = None,
        derived: Mapping[str, Callable[..., Any] | str] | None = None,
        scatter: Mapping[str, float | Distribution] | None = None,
        signals: str | Sequence[str] | None = None,
        field: str | Sequence[str] | None = None,
        fidelity: Fidelity | None = None,
    ) -> None:
        given = {
            "controls": controls,
            "design": design,
            "calibration": calibration,
            "outputs": outputs,
            "runs": runs,
            "simulator": simulator,
            "measurements": measurements,
            "noise_sd": noise_sd,
            "noise_covariance": noise_covariance,
            "discrepancy": discrepancy,
            "emulator": emulator,
            "constraints": constraints,
            "series": series,
            "transform": transform,
            "noise": noise,
            "group": group,
            "derived": derived,
            "scatter": scatter,
            "signals": signals,
            "field": field,
            "fidelity": fidelity,
        }
        self._show(specify(given))

    def _show(self, spec: Specification) -> None:
        self._spec = spec
        self.controls = tuple(name for name in spec.controls if name != RECORD)
        self.design, self.calibration = spec.design, spec.calibration
        self.outputs, self.group = spec.outputs, list(spec.levels) if spec.levels[1:] else spec.group
        self.measurements = spec.shown_measurements

    @cached_property
    def runs(self) -> pd.DataFrame | None:
        """The clean runs, if there are any."""
        return self._spec.reading.named(self._spec.whole_runs)

    def replace(self, **changes: Any) -> "Problem":
        """Returns the same problem with some arguments changed, such as `measurements=None`."""
        return problem_with(replace(respecify(self._spec, **changes), has_lenders=False))

    def __repr__(self) -> str:
        roles = {"controls": self.controls, "calibration": self.calibration, "design": self.design}
        parts = [
            f"{role}={list(names)}" for role, names in {**roles, "outputs": self.outputs}.items() if names
        ]
        source = "a function" if self._spec.model is None else "a fitted model"
        if self._spec.expensive is not None:
            parts.append(
                f"a budget of {self._spec.expensive.budget:,}{' runs' * (self._spec.fidelity is None)}"
            )
        if (runs := self._spec.runs) is not None or self._spec.expensive is None:
            count = (
                len(runs if self._spec.fields is None else self._spec.fields.rows.flat)
                if runs is not None
                else 0
            )
            parts.append(f"{count:,} rows of runs" if count else source)
        parts.append(f"{0 if self.measurements is None else len(self.measurements):,} measurements")
        return f"Problem({', '.join(parts)})"


def specification_of(problem: Problem) -> Specification:
    return problem._spec


def problem_with(spec: Specification) -> Problem:
    """Returns the user's view of a specification."""
    problem = Problem.__new__(Problem)
    problem._show(spec)
    return problem
