"""The bias of an output that was never measured: a relative one, of the size that the measured outputs show.

Nothing can learn it, so it is no part of the likelihood, and only predictions have it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from dcto_torch.gp.families import family_named
from dcto_torch.gp.kernels import named_kernel
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.modulated import ModulatedCovariance
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Process
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.parameters import Groups
from dcto_torch.models.terms.bias import FOURIER_FEATURES, Bias
from dcto_torch.models.terms.bias_priors import USUAL_SHARE, usual_roughness
from dcto_torch.models.terms.protocol import Part
from dcto_torch.models.terms.response import Response
from dcto_torch.problem.options import Discrepancy
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.warps import LINEAR

LENT = "discrepancy_lent"
"""The group that holds the size which other experiments lend, where nothing at all was measured."""

# Of an output's usual size, for a second term that does not follow it. Without that, a margin would be exact
# just where it passes zero.
_PLAIN = 0.3
# A lender that is mostly bias says only that the simulator is rough.
_LARGEST = 1.0


@dataclass(frozen=True)
class BorrowedBias:
    """A `Term`, for the outputs that the specification says are `borrowing`, from those of the `biases`."""

    spec: Specification
    biases: Sequence[Bias]
    device: torch.device
    uses_slopes = False

    @property
    def parameters(self) -> Groups:
        return {} if self.spec.lending else {LENT: [Parameter(offset=USUAL_SHARE)]}

    def parts(self, values: Values, response: Response) -> list[Part]:
        spec = self.spec
        size = (
            squared_shares(spec, self.biases, values, response).mean(-1, keepdim=True).sqrt()
            if spec.lending
            else values[LENT]
        )
        sizes = (size * size.new_tensor([name in spec.borrowing for name in spec.outputs])).unsqueeze(-1)
        usual = _mean_square(_magnitudes(spec, response.located.mean)).sqrt().unsqueeze(-1)
        kernel = ModulatedCovariance(self._process.kernel, partial(self._amplitudes, response, sizes, usual))
        return [Part("discrepancy", replace(self._process, kernel=kernel))]

    def _amplitudes(self, response: Response, sizes: Tensor, usual: Tensor, sites: Points) -> Tensor:
        terms = _magnitudes(self.spec, response.mean(sites)), _PLAIN * usual
        amplitudes = Points(tuple((sizes * each).unsqueeze(-1) for each in terms)).dense()
        return amplitudes.expand(*amplitudes.shape[:-2], sites.count, -1)

    @cached_property
    def _process(self) -> Process:
        spec, usual = self.spec, Discrepancy()
        ones, columns = (
            torch.ones(len(spec.outputs), dtype=torch.float64, device=self.device),
            spec.columns(spec.sites),
        )
        roughness = ones.new_tensor(
            [[usual_roughness(spec, output, name) for name in columns] for output in spec.outputs]
        )
        kernel = named_kernel(family_named(str(usual.kernel), usual.power), ones, roughness)
        return replace(
            BatchGP(kernel, 0 * ones, None).prior(len(columns)), nugget=0 * ones, features=FOURIER_FEATURES
        )


def squared_shares(spec: Specification, biases: Sequence[Bias], values: Values, response: Response) -> Tensor:
    """Returns the mean square of each lender's bias over that of its simulator, `... x lenders`."""
    squares = torch.zeros_like(response.located.mean)
    for part in (part for bias in biases for part in bias.parts(values, response)):
        at = part.source.locate(part.embed(response.inducing))
        squares = squares + part.source.variance(at) + at.mean.square()
    shares = squares.nanmean(-1) / _mean_square(_magnitudes(spec, response.located.mean))
    return shares[..., list(map(spec.outputs.index, spec.lending))].nan_to_num(_LARGEST).clamp(max=_LARGEST)


def _magnitudes(spec: Specification, mean: Tensor) -> Tensor:
    """Returns what a share of each output is a share of, on the models' scale.

    That is its distance from zero. On a logarithmic scale a share is one step everywhere.
    """
    scales = list(map(spec.scale_of, spec.outputs))
    # A share of an output is half that share of its root.
    slopes = [{LINEAR: 1.0, "sqrt": 0.5}.get(each.warp, 0.0) for each in scales]
    steps = [
        -slope * each.zero if slope else each.scale_difference(1.0)
        for slope, each in zip(slopes, scales, strict=True)
    ]
    return mean.new_tensor(steps).unsqueeze(-1) + mean.new_tensor(slopes).unsqueeze(-1) * mean


def _mean_square(values: Tensor) -> Tensor:
    return values.square().nanmean(-1).clamp(min=1e-300)
