"""How the size of the bias follows the simulator: φ = (s, r g, w J_1, ..., w J_n).

g is the simulator's mean less an origin, and J_j its slope in parameter j times the width of that parameter's
prior. So r is a share of the output, and w a share of the prior by which each constant may drift.
"""

from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import Values
from dcto_torch.models.terms.response import Response


class BiasAmplitudes:
    """`Amplitudes`, for the s², r and w among the `values`.

    The size of each J is judged at the inducing points.
    """

    def __init__(self, response: Response, values: Values) -> None:
        self._response, self._sd = response, values["discrepancy_variance"].sqrt()[..., None, None]
        self._relative, self._weights, drifts = values.get("discrepancy_relative"), None, None
        if (drift := values.get("discrepancy_drift")) is not None:
            drifts = response.inducing_drifts
            sizes = drifts.square().mean(-2, keepdim=True) / response.scales.largest.square()
            self._weights = drift[..., None, None] * sizes.clamp(min=1).rsqrt()
        at_inducing = self._joined(response.inducing, response.located.mean, drifts)
        self._at_inducing = self._latest = response.inducing, at_inducing

    def __call__(self, sites: Points) -> Tensor:
        # A covariance, a mean and a path each ask for the same sites in turn, so the latest are kept.
        for known, amplitudes in (self._at_inducing, self._latest):
            if _are_same(sites, known):
                return amplitudes
        mean = self._response.mean(sites)
        drifts = None if self._weights is None else self._response.drifts(sites, mean)
        self._latest = sites, self._joined(sites, mean, drifts)
        return self._latest[1]

    def _joined(self, sites: Points, mean: Tensor, drifts: Tensor | None) -> Tensor:
        terms = [self._sd]
        if self._relative is not None:
            terms.append((self._relative.unsqueeze(-1) * (mean - self._response.scales.origin)).unsqueeze(-1))
        if self._weights is not None and drifts is not None:
            terms.append(self._weights * drifts)
        amplitudes = Points(tuple(terms)).dense()
        return amplitudes.expand(*amplitudes.shape[:-2], sites.count, -1)


def _are_same(a: Points, b: Points) -> bool:
    return len(a.blocks) == len(b.blocks) and all(x is y for x, y in zip(a.blocks, b.blocks, strict=True))
