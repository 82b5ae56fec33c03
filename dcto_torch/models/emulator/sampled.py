"""An emulator whose hyperparameters are sampled, and which is so conditioned on the runs at every step."""

from dataclasses import dataclass, replace

from gpytorch.kernels import Kernel
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.gp.kernels import named_hyperparameters
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.process import Process
from dcto_torch.gp.regression import log_marginal_likelihood, regress
from dcto_torch.inference.parameters import Values
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.problem.specification import Specification

MOST_RUNS_FOR_FULL = 500


@dataclass(frozen=True)
class SampledEmulator:
    """`fitted` holds the hyperparameters about which the default priors lie."""

    gp: BatchGP
    prior: Process
    fitted: FactoredCovariance

    @classmethod
    def of(cls, simulator_model: SimulatorModel) -> "SampledEmulator":
        assert isinstance(simulator_model, GPEmulator)
        return cls(
            simulator_model.gp,
            simulator_model.gp.prior(len(simulator_model.form.inputs)),
            simulator_model.form.factored(simulator_model.gp),
        )

    def source(self, values: Values) -> Process:
        return regress(self._prior_at(values), *self.gp.data).process

    def log_likelihood(self, values: Values) -> Tensor:
        """log p(y_s)."""
        return log_marginal_likelihood(self._prior_at(values), *self.gp.data).sum(-1)

    def _prior_at(self, values: Values) -> Process:
        moved = named_hyperparameters(
            self.fitted.family, values["emulator_variance"], values["emulator_roughness"]
        )
        return replace(self.prior, kernel=self.prior.kernel.at(moved))


def require_sampleable(spec: Specification) -> None:
    """Refuse an emulator that `method="full"` cannot sample, before it is fitted."""
    if spec.model is not None or isinstance(spec.emulator.kernel, Kernel):
        given = "a GPyTorch kernel in Emulator" if spec.model is None else "a fitted model as the emulator"
        raise InputError(
            f'method="full" samples the hyperparameters of our own kernels, and cannot be used with {given}. '
            'Use method="modular".'
        )
    if spec.runs is not None and (spec.series is not None or len(spec.runs) > MOST_RUNS_FOR_FULL):
        raise InputError(
            f'method="full" refits the emulator at every step, so it takes at most {MOST_RUNS_FOR_FULL} '
            'runs and no series. Use method="modular": with many runs the two agree.'
        )
