"""A long table's mixture from a few of its components.

The components differ only by their parameters, so across rows they move together. A pilot of rows shows how
the rest follow from a few, and other rows of the pilot say how many those must be.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal
from dcto_torch.gp.pivots import pivoted_cholesky

# The pilot is computed in full, so thinning pays only for a table several times its size.
FEWEST_ROWS, PILOT_ROWS = 5_000, 768
# The rest of the pilot tests each count, the least first. A few held-out components then check every row.
_LEARNED_FROM, _COUNTS, _HELD_OUT = 512, (16, 24, 32, 48, 64), 3
# In sds of the prediction. The mean of 200 draws is itself off by up to 0.07.
_TYPICAL_ERROR, _HELD_OUT_ERROR = 0.015, 0.5


@dataclass(frozen=True)
class Thinning:
    """The `kept` components end with some that are held out, to check their own predictions.

    `weights` is `2 x outputs x components x pivots`: for the means, and for the logs of the sds.
    """

    kept: Tensor
    weights: Tensor

    def whole(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Predicts all the components from the kept ones, each `components x outputs x rows`.

        It also returns the rows at which the held-out components bear the prediction out.
        """
        known, count = _stacked(means, variances), self.weights.shape[-1]
        centre = known[..., :count, :].mean(-2, keepdim=True)
        guessed = centre + self.weights @ (known[..., :count, :] - centre)
        errors = (guessed[..., self.kept[count:], :] - known[..., count:, :]) / _units(known)
        sound = (errors.abs() < _HELD_OUT_ERROR).flatten(0, 2).all(0)
        return guessed[0].transpose(0, 1), guessed[1].mul(2).exp().transpose(0, 1), sound


def thinning_of(
    means: Tensor, variances: Tensor, statistics: Callable[[Tensor, Tensor], Tensor]
) -> Thinning | None:
    """Returns the thinnest thinning that gets a pilot's `statistics` right, if any does.

    The second is the sd.
    """
    every = _stacked(means[..., :_LEARNED_FROM], variances[..., :_LEARNED_FROM])
    every = every / _units(every)
    if len(means) < 2 * _COUNTS[-1] or not every.isfinite().all():
        return None
    centred = (every - every.mean(-2, keepdim=True)).movedim(-2, 0).flatten(1)
    gram = centred @ centred.T
    order = pivoted_cholesky(gram.__getitem__, gram.diagonal(), _COUNTS[-1] + _HELD_OUT, 1e-12)[0].tolist()
    order += [index for index in range(len(means)) if index not in order]
    means, variances = means[..., _LEARNED_FROM:], variances[..., _LEARNED_FROM:]
    exact = statistics(means, variances)
    for count in _COUNTS:
        kept = torch.tensor(order[: count + _HELD_OUT], device=means.device)
        shifted = every - every[..., kept[:count], :].mean(-2, keepdim=True)
        products = shifted[..., kept[:count], :] @ shifted.mT
        among = products[..., kept[:count]]
        among = add_diagonal(among, 1e-10 * among.diagonal(dim1=-2, dim2=-1).sum(-1) + 1e-12)
        thinning = Thinning(kept, torch.linalg.solve(among, products).mT)
        errors = (statistics(*thinning.whole(means[kept], variances[kept])[:2]) - exact) / exact[1]
        if (errors.square().mean(-1) < _TYPICAL_ERROR**2).all():
            return thinning
    return None


def _stacked(means: Tensor, variances: Tensor) -> Tensor:
    return torch.stack([means, variances.log() / 2]).transpose(1, 2)


def _units(stacked: Tensor) -> Tensor:
    """Returns each row's whole sd for its means, and one for its logs."""
    variance = stacked[0].var(-2, keepdim=True) + stacked[1].mul(2).exp().mean(-2, keepdim=True)
    return torch.stack([variance.sqrt(), torch.ones_like(variance)])
