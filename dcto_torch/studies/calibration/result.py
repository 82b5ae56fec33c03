"""The result of `calibrate`."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.active.next_runs import next_runs
from dcto_torch.active.planning.plans import Planner
from dcto_torch.diagnostics import emulator_share, scoring
from dcto_torch.diagnostics.cross_validation import CrossValidation
from dcto_torch.diagnostics.extrapolation import beyond_runs
from dcto_torch.diagnostics.sensitivity import sensitivity
from dcto_torch.errors import InputError, require_choice
from dcto_torch.findings import Finding
from dcto_torch.imports import importing
from dcto_torch.models import prediction
from dcto_torch.models.best_fit import best_fit
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.fit import Fit
from dcto_torch.models.pyro_model import PyroModel
from dcto_torch.models.terms.bias import summed_at_draws
from dcto_torch.problem import checks
from dcto_torch.problem.problem import Problem, problem_with
from dcto_torch.simulation.timing import working
from dcto_torch.studies import planning
from dcto_torch.studies.arviz_export import draws_to_arviz
from dcto_torch.studies.calibration import questions, saving, wording
from dcto_torch.studies.calibration.record import CalibrationRecord, PosteriorRecord
from dcto_torch.studies.result import Result
from dcto_torch.tables import TableLike, read_table

if TYPE_CHECKING:
    from botorch.models.model import Model
    from gpytorch.models import ExactGP
    from matplotlib.figure import Figure

    from dcto_torch.models.botorch.calibrated import CalibratedModel
    from dcto_torch.studies.report import Report


class Calibration(Result):
    """What the measurements say of the calibration parameters, the simulator's bias and the noise.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, calibration={"k": (0, 3)}, outputs="y", simulator=lambda d, k: k * d,
        ...     measurements={"d": [0.2, 0.5, 0.9], "y": [0.4, 1.0, 1.8]}, noise_sd=0.01, discrepancy=False,
        ... )
        >>> dt.calibrate(problem, seed=0).predict({"d": [0.7]})["y_mean"].round(1).tolist()
        [1.4]
    """

    def __init__(self, record: CalibrationRecord, problem: Problem | None = None) -> None:
        # The runs of an `Expensive` simulator take its place.
        problem = problem if record.fit.spending is None else None
        self._own, self._problem = record, problem or problem_with(record.fit.spec)

    def __getstate__(self) -> dict[str, object]:
        """Leaves out the BoTorch model, which is made again on first use. A worker need not load BoTorch."""
        return {name: value for name, value in vars(self).items() if name != "model"}

    @property
    def _posterior(self) -> PosteriorRecord:
        return self._own

    @property
    def _record(self) -> CalibrationRecord:
        return self._own

    @property
    def _fit(self) -> Fit:
        return self._record.fit

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def seed(self) -> int:
        """The seed that repeats this result."""
        return self._posterior.fit.settings.seed

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each parameter, in physical units. For a MAP fit the rows are its refits."""
        return self._posterior.fit.draws.frame()

    @property
    def approximations(self) -> list[str]:
        """A sentence for each approximation that the size of the problem called for."""
        return self._fit.compiled.approximations

    @cached_property
    def model(self) -> "CalibratedModel":
        """The BoTorch model of reality over the controls, then the design variables, in physical units."""
        with importing():
            from dcto_torch.models.botorch.calibrated import CalibratedModel
        return CalibratedModel(self._fit.predictive)

    @property
    def emulator(self) -> "Model | None":
        """The emulator, a BoTorch model and a GPyTorch exact GP; None for a simulator called directly.

        `posterior` takes the controls, the design variables and the calibration parameters, and works in
        physical units. A call takes them scaled to the span of the runs, and gives a batch of outputs
        standardised over the runs. A model that the problem was given comes back as it is.

        Of a focused emulator, `posterior` is the one that the fit used. The GPyTorch modules are those of
        one GP of all the runs, and changing them turns the model into that GP. With a `Fidelity` it is a
        BoTorch model alone, of the best level.
        """
        spec, simulator_model = self._fit.spec, self._fit.compiled.simulator_model
        source = simulator_model.source
        if spec.runs is None:
            return None if spec.model is None else spec.arguments["emulator"]
        with importing():
            from dcto_torch.models.botorch.emulator import EmulatorModel, posterior_alone

        if spec.fidelity is not None:
            return posterior_alone(spec, source)
        if simulator_model.gp_emulator is None:
            with torch.no_grad():
                simulator_model = simulator_model_for(spec, self._fit.settings.device)
        return EmulatorModel(spec, simulator_model, source)

    @property
    def discrepancy(self) -> "ExactGP | None":
        """The prior of the bias as a GPyTorch exact GP, with a batch of hyperparameter draws by outputs.

        It works on the emulator's scale, and has any known mean and any orthogonality that the fit has. For
        the bias given the measurements, use `predict(of="discrepancy")`. Of a robust discrepancy, this is δ
        without the simulator's factor and offset.
        """
        compiled, values = self._fit.compiled, self._fit.predictive.values
        return (
            summed_at_draws(compiled.biases, values, compiled.response(values)) if compiled.biases else None
        )

    @property
    def pyro_model(self) -> Callable[[], dict[str, Tensor]]:
        """A Pyro model of the same posterior, with a site for each row of `summary`, in physical units."""
        return PyroModel(self._posterior.joint.compiled)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the measurements, in physical units. It is worked out on first use.

        Unlike a leave-one-out score it depends on the priors: a range ten times as wide costs log 10.
        """
        return self._posterior.log_evidence

    @property
    def log_likelihood(self) -> float:
        """The log likelihood of the measurements at a MAP fit's estimate, in physical units.

        Any bias is integrated out. To compare with a paper that has none, use `discrepancy=False`.
        """
        if self._posterior.fit.settings.method != "map":
            raise InputError(
                'log_likelihood is that of one estimate, so it needs method="map". To compare sampled fits, '
                "use log_evidence."
            )
        return self._posterior.log_likelihood

    @property
    def sampler(self) -> str | None:
        """What made the draws: "importance", "hmc", "gibbs", "smc" or the name of a Pyro kernel.

        It is "search" or "prior" if the call was stopped before any of those ran, and None if nothing was
        sampled.
        """
        return self._posterior.fit.sampler

    @property
    def convergence(self) -> pd.DataFrame:
        """The bulk `ess` of each parameter, the `tail_ess` of its 5% and 95% points, and its `r_hat`."""
        return self._posterior.fit.draws.diagnostics()

    @property
    def divergences(self) -> int | None:
        """How many of the draws' HMC trajectories diverged. None if that is not known, as for a MAP fit."""
        return self._posterior.fit.draws.convergence.divergences

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` ranges of the inputs of `model`."""
        ranges = [(v.low, v.high) for v in self._fit.spec.select(self._fit.spec.sites)]
        return (
            torch.tensor(ranges, dtype=torch.float64, device=self._fit.settings.device)
            .reshape(-1, 2)
            .T.contiguous()
        )

    def summary(self) -> pd.DataFrame:
        """Returns `mean sd q05 q50 q95 ess r_hat` for each parameter.

        For a MAP fit, `mean` is the estimate.
        """
        return self._posterior.summary()

    def best_fit(self, at: TableLike | None = None) -> pd.DataFrame:
        """Returns the constants to type into the simulator: those with which it alone is nearest to reality.

        `summary` estimates the physical constants, which go with the bias. These take up what they can of
        the bias, by least squares weighted by the noise, so their intervals shrink as measurements grow. They
        stay within the priors' ranges. With groups, they are those of the typical group.

        Args:
            at: the settings at which the simulator is to be used. By default, the measured ones. For several
                experiments, a dict of tables by experiment.

        Returns:
            A table like `summary`, with a row for each calibration parameter.

        Examples:
            >>> problem = dt.Problem(
            ...     controls={"x": (0, 3)}, calibration={"k": (0, 5)}, simulator=lambda x, k: k * x,
            ...     outputs="y", measurements={"x": [1, 2, 3], "y": [2.0, 3.8, 5.2]}, noise_sd=0.01,
            ... )
            >>> print(round(dt.calibrate(problem, seed=0).best_fit().loc["k", "mean"], 1))
            1.8
        """
        record = self._posterior
        if at is None and not record.fit.compiled.measured:
            raise InputError(
                "best_fit needs settings to fit over, and nothing was measured. Give them as at."
            )
        with working("Finding the best fit", None):
            return (
                record.best_fit.copy() if at is None else best_fit(record.fit, self._settings(at)).summary()
            )

    def _settings(self, at: Any) -> list[pd.DataFrame | None]:
        """Reads a table of settings for each experiment."""
        return [prediction.sites_in(self._fit.spec, read_table(at, "at"), "reality")]

    def verdict(self) -> list[Finding]:
        return list(self._record.findings)

    def predict(
        self, table: TableLike | None = None, of: str = "reality", level: float = 0.9
    ) -> pd.DataFrame:
        """Returns `<output>_mean`, `_sd`, `_lower` and `_upper` at each row of controls and design variables.

        Args:
            table: the settings. A problem with no controls and no design variables needs none. A row that
                names a measured group is predicted for that group, and any other for a new one.
            of: "reality"; its two parts, "simulator" and "discrepancy"; or "measurement", which adds the
                noise. Under a transform, the discrepancy alone stays on the transformed scale.
            level: the probability between the lower and upper values.

        A row that is an extrapolation gives a warning, and a finding in the frame's `attrs["findings"]`.
        From 5,000 rows on, each number may be off by about a hundredth of its row's sd.
        """
        require_choice("of", of, prediction.KINDS)
        level, spec = checks.probability(level, "level"), self._fit.spec
        if table is None and not spec.sites:
            predicted = prediction.predict(self._fit, pd.DataFrame(index=[0]), of, level)
            predicted.attrs["findings"] = []
            return predicted
        read = read_table(table, "points")
        sites = prediction.sites_in(spec, read, of)
        predicted = prediction.predict(self._fit, sites, of, level)
        if isinstance(table, pd.DataFrame) and len(table) == len(predicted):
            predicted.index = table.index
        predicted.attrs["findings"] = beyond_runs(spec, sites[list(spec.sites)], "Some of the points lie")
        for finding in predicted.attrs["findings"]:
            warnings.warn(str(finding), stacklevel=2)
        return predicted

    def score(self, table: TableLike) -> pd.DataFrame:
        """Scores the predictions of further measurements, with a row for each output.

        `coverage` is of the 90% intervals, and `log_score` is as in `cross_validate`: higher is better.
        `rmse_simulator` is the `rmse` without the discrepancy. A censored cell is left out.
        """
        return scoring.score(self._fit, read_table(table, "measurements"))

    def cross_validate(
        self, by: str | None = None, folds: int | None = None, *, progress: bool | None = None
    ) -> CrossValidation:
        """Returns leave-one-out tables of runs and measurements, their scores, and any outlying runs.

        Args:
            by: a column of the measurements, such as the specimen. All the rows that share a value of it are
                left out together, and the model is fitted again without them. "gauge" stands for the place
                in a field.
            folds: how many such fits to make. By default, one for each value if there are up to 12, or else
                5.
            progress: show a bar for those fits. By default, only in a terminal or a notebook.
        """
        if by is None:
            if folds is not None:
                raise InputError("folds needs by, the column whose values are left out.")
            return self._record.validation
        with working("Cross-validating", progress):
            return scoring.without_each(self._fit, by, folds)

    def emulator_share(self, table: TableLike | None = None) -> "pd.Series | pd.DataFrame":
        """Returns the share of a variance that an exact emulator would remove, from 0 to 1.

        With no `table`, a series by calibration parameter, then by output over the ranges. With one, as for
        `predict`, a column for each output.
        """
        fit = self._fit
        if table is None:
            return emulator_share.by_name(fit, emulator_share.shares_of(fit))
        sites = prediction.sites_in(fit.spec, read_table(table, "points"), "reality")
        shares = emulator_share.shares_of(fit, sites).of_predictions.cpu().numpy()
        index = table.index if isinstance(table, pd.DataFrame) and len(table) == len(sites) else None
        return pd.DataFrame(shares.T, index, list(fit.spec.outputs))

    def next_runs(self, n: int) -> pd.DataFrame:
        """Returns the `n` runs that would most sharpen this answer, as `Expensive` would choose them.

        There is a column for each input but the series. Add their results to the runs, and calibrate again.
        A run whose outputs are left empty counts as failed, and is steered clear of.
        """
        with working("Choosing runs", None):
            return next_runs(self._fit.spec, n, self._fit.settings, self._fit)

    def next_experiments(self, n: int, about: Any = None, at: Any = None) -> pd.DataFrame:
        """Returns the `n` settings at which measuring would pin down most. It needs no measurement so far.

        A setting may come more than once. `attrs["expected_gain"]` is the share of the variance that they
        should remove.

        Args:
            n: how many. With a series or a field, each row is one time or one place.
            about: a list of constants, by default all; or a table of the settings to predict.
            at: a table of the settings that are allowed. Any that it has no column for are chosen freely.

        With several experiments, the column `experiment` says which kind to make. `at`, and an `about` that
        is a table, then go in a dict by experiment.

        Examples:
            >>> problem = dt.Problem(
            ...     controls={"x": (0, 3)}, calibration={"k": (0, 5)}, outputs="y",
            ...     simulator=lambda x, k: k * x, noise_sd=0.1, discrepancy=False,
            ... )
            >>> dt.calibrate(problem, seed=0).next_experiments(2)["x"].tolist()
            [3.0, 3.0]
        """
        with working("Choosing experiments", None):
            planner = Planner.of(self._posterior.fit)
            return planner.experiments(questions.about(planner, about), n, questions.allowed(planner, at))

    def next_steps(self, costs: Mapping[str, float], budget: float) -> pd.DataFrame:
        """Returns the runs and measurements that would pin down the constants most, for the `budget`.

        Args:
            costs: such as `{"run": 1, "measurement": 40}`. A kind that is left out is not offered. A run at a
                level of fidelity costs "run" times that level's own cost. A level or an experiment may be
                named too.
            budget: the most to spend, in the same units.

        Returns:
            A row for each step, the best for its cost first: its `kind`, its settings, its `cost`, and its
            `gain`, the share of the variance that it should remove. If nothing is worth its cost there are no
            rows, and a warning and `attrs["findings"]` say so.
        """
        return planning.next_steps(self._posterior.fit, Planner.usual_answer, costs, budget)

    def sensitivity(self, level: float = 0.9) -> pd.DataFrame:
        """Returns the simulator's `first`-order and `total` Sobol indices, with their intervals.

        There is a row for each output and input.
        """
        return sensitivity(self._fit, checks.probability(level, "level"))

    def plot(self, kind: str | None = None, by: str | None = None) -> "Figure":
        """Draws the parameters and the fit, or else one `kind`.

        The kinds are "calibration", "parameters", "fit", "residuals", "population", "cross-validation",
        "sensitivity", "chains", "settling" and "field". For "fit", `by` names a column of the measurements,
        to draw a panel for each of its values. By default that is the group.
        """
        with importing():
            from dcto_torch.studies.calibration.charts import plot

        return self._marked(plot(self._record, "calibration" if kind is None else kind, by))

    def to_arviz(self) -> Any:
        """Returns the draws by chain: an `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""
        return draws_to_arviz(self._fit.spec, [self._fit.draws], self.seed)

    def _report(self) -> "Report":
        with importing():
            from dcto_torch.studies.calibration.report import calibration_report

        return calibration_report(self._record)

    def _saved(self) -> tuple[str, dict[str, Any]]:
        return "calibration", saving.pack(self._record)

    def _answer(self) -> list[str]:
        return [*wording.answer(self._record), *wording.basis(self._fit), *wording.sampled_by(self._fit)]

    def _tables(self) -> list[pd.DataFrame]:
        return [self._record.without_single_groups(self.summary())]


def record_of(calibration: Calibration) -> CalibrationRecord:
    return calibration._record


def posterior_of(calibration: Calibration) -> PosteriorRecord:
    return calibration._posterior
