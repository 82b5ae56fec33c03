"""The form of an emulator: its kernel and its mean, each one of ours or the user's own."""

from dataclasses import dataclass

from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from dcto_torch.gp.adoption import adopted_kernel, adopted_mean
from dcto_torch.gp.coverage import Interaction
from dcto_torch.gp.factored import FactoredCovariance, factored
from dcto_torch.gp.families import Family, family_named
from dcto_torch.gp.kernels import named_kernel
from dcto_torch.gp.marginal_likelihood import FactoredLikelihood, GeneralLikelihood, MarginalLikelihood
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.modules import module_name
from dcto_torch.gp.trend import TREND_SD, Trend
from dcto_torch.problem.options import MEANS

# A fit starts from a smooth simulator with little scatter: the sum of the inputs' β, and the nugget.
_FIRST_ROUGHNESS, _FIRST_NUGGET = 3.0, 1e-3


@dataclass(frozen=True)
class Form:
    """`inputs` names what the kernel and the mean are functions of. The runs hide the `interactions`."""

    kernel: str | Kernel
    mean: str | Mean
    power: float
    inputs: tuple[str, ...]
    interactions: tuple[Interaction, ...] = ()

    def __str__(self) -> str:
        kernel = f"{self.kernel} kernel" if isinstance(self.kernel, str) else module_name(self.kernel)
        return f"{kernel}, {f'{self.mean} mean' if isinstance(self.mean, str) else module_name(self.mean)}"

    def model(
        self,
        inputs: Tensor,
        outputs: Tensor,
        variances: Tensor | None = None,
        *,
        start: BatchGP | None = None,
    ) -> BatchGP:
        """Builds unfitted GPs of this form. They take what they can from the `start` of another form."""
        ones = inputs.new_ones(len(outputs))
        if isinstance(self.mean, str):
            trend, mean = Trend(MEANS.index(self.mean), TREND_SD, self.interactions), None
        else:
            trend, mean = (
                None,
                start.mean_module
                if start
                else adopted_mean(self.mean, self.inputs, ones, "The emulator's mean"),
            )
        nugget = start.nugget if start else _FIRST_NUGGET * ones
        return BatchGP(self._kernel(ones, start), nugget, trend, mean, inputs, outputs, variances)

    def likelihood(self, start: BatchGP, fixed_nugget: float | None) -> MarginalLikelihood:
        """Returns the marginal likelihood to maximise. A user's modules bring priors, and need GPyTorch's."""
        if isinstance(self.kernel, str) and isinstance(self.mean, str):
            return FactoredLikelihood(start, self.factored(start), fixed_nugget)
        return GeneralLikelihood(start, fixed_nugget)

    def factored(self, gp: BatchGP) -> FactoredCovariance:
        """Returns the variances and roughnesses of a kernel of ours."""
        kernel = factored(gp.kernel, len(self.inputs))
        assert kernel is not None
        return kernel

    @property
    def family(self) -> Family:
        return family_named(str(self.kernel), self.power)

    def named(self, variance: Tensor, roughness: Tensor) -> Kernel:
        return named_kernel(self.family, variance, roughness)

    def with_values(self, variance: Tensor, nugget: Tensor, roughness: Tensor) -> BatchGP:
        """Builds the priors of a kernel and a mean of ours."""
        return BatchGP(self.named(variance, roughness), nugget, Trend(MEANS.index(str(self.mean)), TREND_SD))

    def _kernel(self, ones: Tensor, start: BatchGP | None) -> Kernel:
        if not isinstance(self.kernel, str):
            return (
                start.kernel
                if start
                else adopted_kernel(self.kernel, self.inputs, ones, "The emulator's kernel")
            )
        if start is None:
            dimensions = len(self.inputs)
            return self.named(ones, ones.new_full((len(ones), dimensions), _FIRST_ROUGHNESS / dimensions))
        earlier = self.factored(start)
        return self.named(earlier.variance, earlier.roughness)
