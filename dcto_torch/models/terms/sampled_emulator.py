"""An emulator whose hyperparameters are sampled, and which is so conditioned on the runs at every step."""

from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.distributions import PowerTransform, Transform

from dcto_torch.errors import InputError
from dcto_torch.gp.kernels import VARIANCE, named_hyperparameters
from dcto_torch.gp.modules import hyperparameters_of
from dcto_torch.gp.process import Process
from dcto_torch.gp.regression import log_marginal_likelihood, regress
from dcto_torch.gp.source import Source
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.emulator.basis_emulator import BasisSource
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.parameters import LENGTHSCALE, RECIPROCAL, Groups, from_correlation, parameter_for
from dcto_torch.models.terms.kernel_priors import sampled_hyperparameters, title_of
from dcto_torch.problem import priors
from dcto_torch.problem.specification import Specification
from dcto_torch.words import in_words

# Every step of every chain factors the runs' covariance, at the cube of their number.
_MOST_RUNS = 500
# On a fitted hyperparameter. It is wide, so that the runs decide and not the fit that they have made already.
_FACTOR = priors.log_normal(1.0, 2.5)


class SampledEmulator:
    """The GPs of the outputs, or of the coefficients of a `basis`, with their hyperparameters as
    `parameters`.

    Those of our own kernels have wide priors about their fitted values. Those of a user's kernel have the
    priors that it registers, and any others stay as they were fitted.
    """

    def __init__(self, spec: Specification, emulator: GPEmulator, basis: Basis | None) -> None:
        gp, form, options = emulator.gp, emulator.form, spec.emulator
        self._data, self._basis, self._prior = (*gp.data, gp.noise_of_data), basis, gp.prior(len(form.inputs))
        self.footprint = len(gp.nugget) * emulator.run_count**2
        self.approximations: list[str] = []
        fitted, to_sds = hyperparameters_of(gp.kernel), _reported_sds(spec, basis)
        self.parameters: Groups = {
            "emulator_variance": [
                _variance(options.precision, variance, label=f"emulator_sd[{name}]", report=to_sd)
                if gp.kernel.get_parameter(VARIANCE).requires_grad
                else Parameter(offset=variance)
                for (name, to_sd), variance in zip(to_sds.items(), fitted[VARIANCE].tolist(), strict=True)
            ]
        }
        self._family, self._shapes = None, {}
        if isinstance(form.kernel, str):
            factored = form.factored(gp)
            self._family = factored.family
            self.parameters["emulator_roughness"] = [
                _roughness(options.correlation, each, label=f"emulator_lengthscale[{name}, {column}]")
                for name, roughness in zip(to_sds, factored.roughness.tolist(), strict=True)
                for column, each in zip(form.inputs, roughness, strict=True)
            ]
            return
        for raw, group in sampled_hyperparameters(gp.kernel, "emulator", list(to_sds), form.inputs).items():
            self.parameters[f"emulator/{raw}"], self._shapes[raw] = group, fitted[raw].shape
        free = [raw for raw, each in gp.kernel.named_parameters() if each.requires_grad]
        if held := [title_of(raw, fitted) for raw in free if raw not in (VARIANCE, *self._shapes)]:
            self.approximations.append(
                f"For want of a prior, the emulator's kernel is held at its fitted {in_words(held)}."
            )

    def source(self, values: Values) -> Source:
        """Conditions the emulator on the runs, for each set of `values`."""
        process = regress(self._prior_at(values), *self._data).process
        return process if self._basis is None else BasisSource(self._basis, process)

    def log_likelihood(self, values: Values) -> Tensor:
        """Returns log p(y_s | hyperparameters)."""
        return log_marginal_likelihood(self._prior_at(values), *self._data).sum(-1)

    def _prior_at(self, values: Values) -> Process:
        variance = values["emulator_variance"]
        if self._family is None:
            moved = {raw: values[f"emulator/{raw}"].unflatten(-1, each) for raw, each in self._shapes.items()}
            moved[VARIANCE] = variance
        else:
            moved = named_hyperparameters(self._family, variance, values["emulator_roughness"])
        return replace(self._prior, kernel=self._prior.kernel.at(moved))


def require_sampleable(spec: Specification) -> None:
    """Refuses an emulator that `method="full"` cannot sample, before any run is made or anything fitted."""
    if spec.model is not None:
        raise InputError(
            'method="full" cannot go with a fitted model as the emulator: its posterior is given, so there '
            'is no prior or likelihood to sample its hyperparameters from. Use method="modular", or give the '
            "runs with emulator=Emulator(kernel=...)."
        )
    if spec.fidelity is not None:
        raise InputError(
            'method="full" cannot go with fidelity, whose levels are fitted one on top of another. Use '
            'method="modular", which widens the emulator where a level has few runs.'
        )
    count = (spec.run_count if spec.axes or spec.runs is None else len(spec.runs)) + (
        0 if spec.expensive is None else spec.expensive.budget
    )
    if count > _MOST_RUNS:
        raise InputError(
            f'Too many runs for method="full": {count:,}, where the limit is {_MOST_RUNS}. It refits the '
            'emulator at every step. Use method="modular": with many runs the two agree.'
        )


def _reported_sds(spec: Specification, basis: Basis | None) -> dict[str, Transform]:
    """Names each GP, and gives what takes its variance to the sd that the user sees."""
    if basis is None:
        return {output: spec.scale_of(output).variance_to_sd for output in spec.outputs}
    # A coefficient is standardised, and has no units.
    to_sd, counts = PowerTransform(basis.centre.new_tensor(0.5)), basis.vector_counts
    return {
        f"{output}, vector {place + 1}": to_sd
        for output, count in zip(spec.outputs, counts, strict=True)
        for place in range(count)
    }


def _variance(precision: Any, fitted: float, **shown: Any) -> Parameter:
    if precision is None:
        return Parameter(_FACTOR, scale=fitted, **shown)
    return parameter_for(precision, RECIPROCAL, **shown)


def _roughness(correlation: Any, fitted: float, label: str) -> Parameter:
    if correlation is None:
        return Parameter(_FACTOR, scale=fitted, label=label, report=LENGTHSCALE)
    return from_correlation(correlation, label=label, report=LENGTHSCALE)
