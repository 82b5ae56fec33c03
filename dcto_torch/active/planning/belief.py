"""An answer and the values on offer as jointly Gaussian, and what observing some of those would leave.

Observing y removes cov(q, y)² / var y of the variance of q. The covariances are taken about each of a few
draws, where the model is nearly linear however wide the posterior is. Whatever variance that misses, as
between modes or with groups, is judged by the covariances over all the draws.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dcto_torch.active.planning.answers import Answer
from dcto_torch.active.planning.offers import OnOffer
from dcto_torch.active.planning.outlook import Batch, Outlook
from dcto_torch.gp.algebra import outer
from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import Conditional, Conditioned

# The pooled variance counts once it is this many times the local one. Less may be the draws' chance.
_EXCESS = 1.5
# Of a value's variance at the start: added to it, so that rounding cannot pass for something left to learn.
_JITTER = 1e-9


class _Open(NamedTuple):
    """One offer's values, `draws x candidates x values x ...`.

    They have their `own` covariance, and that `across` to the answer. Their `moves` with the parameters add
    to the covariance between candidates, and what observations have `taken` is subtracted from it.
    """

    own: Tensor
    across: Tensor
    moves: Tensor
    taken: Tensor


@dataclass(frozen=True)
class _Gaussian:
    """The `offers`, for an answer whose numbers have those `weights` in the gain."""

    offers: Sequence[_Open]
    weights: Tensor

    def gains(self, place: int) -> Tensor:
        offer = self.offers[place]
        return (_whitened(offer.own, offer.across).square().sum(-2) @ self.weights).mean(0)

    def after(self, place: int, row: int, within: Sequence[Tensor]) -> "_Gaussian":
        """Observes one candidate. `within` holds each offer's covariance with it, for given parameters."""
        own, across, moves, taken = (each[:, row, None] for each in self.offers[place])
        offers, explained = [], _whitened(own, across)
        for offer, given in zip(self.offers, within, strict=True):
            column = outer(offer.moves, moves) - outer(offer.taken, taken)
            column = _whitened(own, (column + _fitted(given, column)).mT).mT
            offers.append(
                _Open(
                    offer.own - outer(column, column),
                    offer.across - column @ explained,
                    offer.moves,
                    torch.cat([offer.taken, column], -1),
                )
            )
        return replace(self, offers=offers)


@dataclass(frozen=True)
class Belief:
    """What is known of an answer, after some of the `offers` have been observed."""

    offers: Sequence[OnOffer]
    _within: "_Within"
    _gaussians: Sequence[_Gaussian]

    @classmethod
    def of(cls, outlook: Outlook, answer: Answer, offers: Sequence[OnOffer]) -> "Belief":
        within, drawn = _Within(outlook.few, answer, offers), _finite(outlook.pooled(answer.means))
        given, gaussians = within.variances.mean(0), []
        whole = drawn.var(0, correction=0) + given
        weights, local = answer.weights(drawn.mean(0), whole), torch.zeros_like(whole)
        weights = weights / (weights @ whole).clamp(min=1)
        if outlook.can_be_linearised:
            moves = outlook.local(answer.means)
            local = moves.square().sum(-1).mean(0) + given
            opened = [
                within.opened(j, outlook.local(_means_of(each)), moves, each.errors(within.conditional(each)))
                for j, each in enumerate(offers)
            ]
            is_all = whole < _EXCESS * local
            gaussians.append(_Gaussian(opened, weights * (whole / local).where(is_all, 1.0).nan_to_num(0.0)))
            local = whole.where(is_all, local)
        if (rest := weights * (1 - local / whole).nan_to_num(0.0)).any():
            moves = _deviations(drawn)
            gaussians.append(
                _Gaussian([_pooled(outlook, within, j, moves) for j in range(len(offers))], rest)
            )
        return cls(offers, within, gaussians)

    @cached_property
    def gains(self) -> list[Tensor]:
        """For each offer, the share of the answer's first variance that each candidate would now remove."""
        nothing = [each.points.new_zeros(len(each.points)) for each in self.offers]
        return [sum((each.gains(j) for each in self._gaussians), own) for j, own in enumerate(nothing)]

    def after(self, place: int, row: int) -> "Belief":
        within = self._within.with_candidate(place, row)
        return replace(self, _gaussians=[each.after(place, row, within) for each in self._gaussians])


class _Within:
    """The covariances for given parameters, `draws x candidates x values x ...`, at each of a `few` draws."""

    def __init__(self, few: Batch, answer: Answer, offers: Sequence[OnOffer]) -> None:
        self.offers, self._few, self._answer = offers, few, answer
        self._at = [each.locate(self.conditional(each), each.points.unsqueeze(1)) for each in offers]

    def conditional(self, offer: OnOffer) -> Conditional:
        return self._few.conditional(offer.experiment)

    @cached_property
    def variances(self) -> Tensor:
        """Those of the answer, `draws x numbers`."""
        if (felt := self._answer.felt) is None:
            return self._few.values["calibration"].new_zeros(1, 1)
        covariance = self._few.conditional(felt.experiment).covariance(self._felt, self._felt)
        covariance = covariance.expand(*self._felt.mean.shape, -1).expand(-1, -1, -1, len(felt.sites))
        return torch.einsum("qks,dkst,qkt->dq", felt.slopes, covariance.nan_to_num(0.0), felt.slopes).clamp(
            min=0
        )

    def opened(self, place: int, moves: Tensor, of_answer: Tensor, errors: Tensor) -> _Open:
        """Adds the `moves` of an offer's values with the parameters, those `of_answer`, and `errors`."""
        offer, at, felt = self.offers[place], self._at[place], self._answer.felt
        conditional = self.conditional(offer)
        own = self._laid_out(
            offer, offer, conditional.covariance(at, at) + offer.shared_errors(conditional, offer.points)
        )
        own, across = (
            errors + _fitted(own, errors) + outer(moves, moves),
            outer(moves, of_answer.unsqueeze(1)),
        )
        if felt is not None and felt.experiment is offer.experiment:
            covariance = conditional.covariance(at, self._felt).expand(*at.mean.shape, len(felt.sites))
            given = torch.einsum(
                "cdkps,qks->dckpq",
                covariance[:, :, offer.outputs].nan_to_num(0.0),
                felt.slopes[:, offer.outputs],
            )
            across = across + _fitted(given.flatten(2, 3), across)
        # A candidate at which the simulator fails has nothing to show.
        works = at.mean.isfinite().flatten(1).all(1)[:, None, None] & own.isfinite().all(0).all(-1, True).all(
            -2, True
        )
        own = own.where(works, 0.0)
        own = own + torch.diag_embed(_JITTER * own.diagonal(dim1=-2, dim2=-1) + 1e-14)
        return _Open(own, across.where(works, 0.0), moves.where(works, 0.0), moves[..., :0])

    def with_candidate(self, place: int, row: int) -> list[Tensor]:
        """Returns the covariance of every offer's values with those of one candidate."""
        chosen = self.offers[place]
        conditional, points = self.conditional(chosen), chosen.points[row]
        there, columns = chosen.locate(conditional, points), []
        for offer, at in zip(self.offers, self._at, strict=True):
            if offer.experiment is not chosen.experiment:
                columns.append(points.new_zeros(1, 1, 0, 0))
                continue
            shared = offer.shared_errors(conditional, points[None]) if offer.kind == chosen.kind else 0.0
            columns.append(self._laid_out(offer, chosen, conditional.covariance(at, there) + shared))
        return columns

    def _laid_out(self, offer: OnOffer, other: OnOffer, covariance: Tensor) -> Tensor:
        """Takes `candidates x draws x outputs x p x q` to values. Different outputs are independent."""
        count, outputs = count_of(self._few.values), len(offer.experiment.spec.outputs)
        whole = covariance.expand(
            len(offer.points), count, outputs, offer.points.shape[1], other.points.shape[1]
        )
        same = whole.new_tensor([[k == own for own in other.outputs] for k in offer.outputs])
        blocks = torch.einsum("cdkpq,kl->dckplq", whole[:, :, offer.outputs].nan_to_num(0.0), same)
        return blocks.flatten(4).flatten(2, 3)

    @cached_property
    def _felt(self) -> Conditioned:
        felt = self._answer.felt
        assert felt is not None
        return self._few.conditional(felt.experiment).locate(Points.of(felt.sites), smooth=True)


def _pooled(outlook: Outlook, within: _Within, place: int, of_answer: Tensor) -> _Open:
    """Opens an offer over all the draws.

    Each value comes with its squared error too, since that is what shows a spread or the size of a noise.
    """
    offer = within.offers[place]
    means = _finite(outlook.pooled(_means_of(offer)))
    errors = _finite(outlook.pooled(lambda batch: offer.errors(batch.conditional(offer.experiment))))
    variances, squares = errors.diagonal(dim1=-2, dim2=-1), (means - means.mean(0)).square()
    scatter = (2 * variances * (variances + 2 * squares)).mean(0)
    count, moves = means.shape[-1], _deviations(torch.cat([means, variances], -1))
    both = pad(errors.mean(0), (0, count, 0, count)) + torch.diag_embed(pad(scatter, (count, 0)))
    return within.opened(place, moves, of_answer, both[None])


def _means_of(offer: OnOffer) -> Callable[[Batch], Tensor]:
    return lambda batch: offer.means(batch.conditional(offer.experiment))


def _finite(drawn: Tensor) -> Tensor:
    """Gives a draw at which the simulator fails the mean of the others."""
    known = drawn.where(drawn.isfinite(), torch.nan)
    return known.where(drawn.isfinite(), known.nanmean(0)).nan_to_num(0.0)


def _deviations(drawn: Tensor) -> Tensor:
    """Takes `draws x ...` to `1 x ... x draws`, whose products are covariances."""
    return ((drawn - drawn.mean(0)) / math.sqrt(len(drawn))).movedim(0, -1)[None]


def _fitted(given: Tensor, like: Tensor) -> Tensor:
    """Fits a covariance for given parameters to another: pooled if that is, and zero for any squares."""
    given = given.mean(0, keepdim=True) if len(like) == 1 else given
    return pad(given, (0, like.shape[-1] - given.shape[-1], 0, like.shape[-2] - given.shape[-2]))


def _whitened(covariance: Tensor, across: Tensor) -> Tensor:
    """Returns L⁻¹ `across`, for the Cholesky factor L. It is zero where rounding has left none."""
    if covariance.shape[-1] == 1:
        return across * covariance.rsqrt().nan_to_num(0.0, 0.0)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return torch.linalg.solve_triangular(factor, across, upper=False).masked_fill(
        (failed > 0)[..., None, None], 0.0
    )
