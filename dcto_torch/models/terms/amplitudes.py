"""How the size of the bias follows the simulator: φ = (s, r g, w J_1, ..., w J_n, h J_1, ..., h J_n).

g is the simulator's mean less an origin, and J_j its slope in constant j times that constant's size. So r is
a share of the output, and w a share by which each constant drifts over the settings. h is a share by which it
is off at every setting alike, which no measurement can show.
"""

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import Values
from dcto_torch.models.terms.response import Response

# h = 0.16 τ^0.75, for the bias's scale τ: what cannot be seen shrinks more slowly than what can. It was set
# on `CASES` of `benchmarks/physics.py`, for narrow intervals that cover at every strength of missing physics.
_SHIFT, _SHIFT_POWER = 0.16, 0.75


class BiasAmplitudes:
    """`Amplitudes`, for the s², r, w and τ among the `values`. The last `steady` of them are those of h.

    Sizes are judged at the inducing points. The others grow together until their mean square has gained the
    variance, by output, of a bias that would go `unseen`.
    """

    def __init__(self, response: Response, values: Values, unseen: Tensor | None) -> None:
        self._response, self._sd = response, values["discrepancy_variance"].sqrt()[..., None, None]
        self._relative, drifts, self.steady = values.get("discrepancy_relative"), None, 0
        self._weights: list[Tensor] = []
        if (drift := values.get("discrepancy_drift")) is not None:
            drifts, shares = response.inducing_drifts, [drift]
            if (scale := values.get("discrepancy_scale")) is not None:
                shares.append(_SHIFT * response.scales.shrinks[:, 0, 0] * scale**_SHIFT_POWER)
                self.steady = drifts.shape[-1]
            sizes = drifts.square().mean(-2, keepdim=True) / response.scales.largest.square()
            caps = sizes.clamp(min=1).rsqrt()
            self._weights = [share[..., None, None] * caps for share in shares]
        at_inducing = self._joined(response.inducing, response.located.mean, drifts)
        self._growth = at_inducing.new_ones(())
        if unseen is not None:
            varies = (
                torch.arange(at_inducing.shape[-1], device=unseen.device)
                < at_inducing.shape[-1] - self.steady
            )
            variance = (at_inducing.square() * varies).sum(-1, keepdim=True).mean(-2, keepdim=True)
            self._growth = (1 + varies * unseen[..., None, None] / variance.clamp(min=1e-300)).sqrt()
        self._at_inducing = self._latest = response.inducing, at_inducing * self._growth

    def __call__(self, sites: Points) -> Tensor:
        # A covariance, a mean and a path each ask for the same sites in turn, so the latest are kept.
        for known, amplitudes in (self._at_inducing, self._latest):
            if _are_same(sites, known):
                return amplitudes
        mean = self._response.mean(sites)
        drifts = self._response.drifts(sites, mean) if self._weights else None
        self._latest = sites, self._joined(sites, mean, drifts) * self._growth
        return self._latest[1]

    def _joined(self, sites: Points, mean: Tensor, drifts: Tensor | None) -> Tensor:
        terms = [self._sd]
        if self._relative is not None:
            terms.append((self._relative.unsqueeze(-1) * (mean - self._response.scales.origin)).unsqueeze(-1))
        if drifts is not None:
            terms += [weights * drifts for weights in self._weights]
        amplitudes = Points(tuple(terms)).dense()
        return amplitudes.expand(*amplitudes.shape[:-2], sites.count, -1)


def _are_same(a: Points, b: Points) -> bool:
    return len(a.blocks) == len(b.blocks) and all(x is y for x, y in zip(a.blocks, b.blocks, strict=True))
