"""Scores an experiment by the knowledge gradient: how much it should lower the chosen design's loss.

A limit enters the loss as its expected excess, at the least price for which the best design keeps it with its
probability. A hard limit would make an experiment look harmful whenever it might expose a breach.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtr

from dcto_torch.design.expected_loss import Evaluated, ExpectedLoss
from dcto_torch.design.objective import Objective
from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.knowledge import knowledge_gradient, moves_of, slopes_of
from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.models.specimens import Specimens

# Multiples of the rate at which the loss and an excess trade off over the whole space.
_PRICES = [0.25 * 2 ** (k / 2) for k in range(17)]
# The multiple used where no alternative keeps the limits: the middle of `_PRICES`, on a log scale.
_PRICE_IF_INFEASIBLE = 4.0


@dataclass(frozen=True)
class DesignKnowledgeGradient:
    """Computes the knowledge gradient of experiments (Frazier, Powell and Dayanik 2009).

    The final choice is among the `alternatives`. An experiment measures those `outputs`.
    """

    expected_loss: ExpectedLoss
    alternatives: Evaluated
    outputs: list[int]

    def gains(self, sites: Tensor, pending: int) -> tuple[Tensor, Tensor]:
        """Returns each experiment's gain: alone, and once those pending have given what is expected of them.

        `sites` is `experiments x times x inputs`, unit-scaled. The first few are the `pending` ones.
        """
        cross, covariance, are_finite = self._covariances(sites)
        size = len(covariance) // len(sites)
        done = pending * size

        def of(cross: Tensor, covariance: Tensor) -> Tensor:
            blocks = covariance.unflatten(0, (-1, size)).unflatten(-1, (-1, size)).diagonal(0, 0, 2)
            slopes = slopes_of(cross.unflatten(-1, (-1, size)).transpose(0, 1), blocks.movedim(-1, 0))
            pieces = slopes.split(chunk_size(len(cross) * (6 if size == 1 else 24), cross.device, 1))
            gains = torch.cat([self._gains(piece) for piece in pieces]).nan_to_num(0.0, 0.0, 0.0)
            return gains.where(are_finite[pending:], -math.inf)

        alone = of(cross[:, done:], covariance[done:, done:])
        if not pending:
            return alone, alone
        told = slopes_of(torch.cat([cross[:, :done], covariance[done:, :done]]), covariance[:done, :done])
        told, of_rest = told.nan_to_num(0.0, 0.0, 0.0).split([len(cross), len(covariance) - done])
        return alone, of(cross[:, done:] - told @ of_rest.T, covariance[done:, done:] - of_rest @ of_rest.T)

    def in_units(self, gain: float) -> float:
        """Converts a gain to the units of the quantity, if there is one aim.

        For a `Target`, it is the fall in the miss's RMS.
        """
        expected_loss, objective = self.expected_loss, self.expected_loss.objective
        if len(objective.aimed) != 1:
            return gain
        (row,), met = objective.aimed, torch.zeros_like(self.alternatives.means[0])
        met[row] = objective.targets[0] * (objective.signs[0] == 0)
        gain /= (unit := abs(float(expected_loss.loss(met + 1) - expected_loss.loss(met))))
        if objective.signs[0] == 0:
            best = self.alternatives.taken(self._now.argmin(0, keepdim=True))
            square = max(
                float(expected_loss.loss(best.means) + expected_loss.loss(met + best.sds)) / unit, gain
            )
            gain = math.sqrt(square) - math.sqrt(square - gain)
        return float(expected_loss.space.quantities.scaling.column(row).unscale_difference(gain))

    def _gains(self, slopes: Tensor) -> Tensor:
        means, sds = self.alternatives.means[:, self._rows], self.alternatives.sds[:, self._rows]
        moves, weights = moves_of(slopes)
        later = means + moves.unflatten(-1, means.shape)
        loss = self.expected_loss.loss(later, self._objective)
        if self._objective.limited:
            left = (sds.square() - slopes.square().sum(-1).unflatten(-1, sds.shape)).clamp(min=0).sqrt()
            loss = loss + _expected_excess(self._objective, later, left.unsqueeze(1)) @ self._prices
        return knowledge_gradient(self._now, loss, weights)

    def _covariances(self, sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns cov(quantities, y), cov(y), and whether the simulator works at each experiment.

        y runs over the experiments, then their times, then the outputs.
        """
        expected_loss, conditional, outputs = self.expected_loss, self.expected_loss.conditional, self.outputs
        at = conditional.locate(points := Points.of(sites.flatten(0, 1)))
        (draws, _, count), means = at.mean.shape, at.mean[:, outputs]
        deviations = (means - means.mean(0)).mT.flatten(1).nan_to_num(0.0, 0.0, 0.0)
        noise = conditional.noise(points, at.mean)
        noise = (noise + conditional.nugget.unsqueeze(-1)).expand_as(at.mean).mean(0)
        within = conditional.covariance(at, at).expand(*at.mean.shape, count).mean(0) + torch.diag_embed(
            noise
        )
        apart = identity_like(at.mean.mT)
        within = torch.einsum("kpq,kl->pkql", within[outputs], apart[outputs][:, outputs])
        covariance = (
            within.nan_to_num(0.0, 0.0, 0.0).flatten(0, 1).flatten(1) + deviations.T @ deviations / draws
        )
        covariance = covariance + self._between_specimens(sites)
        crosses, settings = [], len(expected_loss.space.at)
        for piece in expected_loss.pieces(self.alternatives.cube, len(apart) * settings * count):
            rows = expected_loss.rows(piece)
            own = conditional.covariance(rows.at, at).expand(*rows.at.mean.shape, count)
            own = own if len(expected_loss.outputs) == len(apart) else own[:, :, expected_loss.outputs]
            own = torch.einsum("jnrks,jnksp->jrspk", rows.slopes[:, :, self._rows], own)
            cross = (own @ apart[expected_loss.outputs][:, outputs]).flatten(-2)
            crosses.append(cross + rows.means[:, :, self._rows].movedim(1, -1) @ deviations)
        cross = torch.cat(crosses).flatten(0, 2).nan_to_num(0.0, 0.0, 0.0) / draws
        return cross, covariance, means.isfinite().all(0).all(0).reshape(len(sites), -1).all(-1)

    def _between_specimens(self, sites: Tensor) -> Tensor | float:
        """Returns what is added to cov(y) by each experiment's being made on a new specimen.

        Only the variances of a specimen's own GP are at hand. Multiplied by the number of times, they bound
        its covariance along a series whatever the correlation, so the gain is not overstated.
        """
        conditional, points = self.expected_loss.conditional, sites.flatten(0, 1)
        if (population := conditional.compiled.population) is None:
            return 0.0
        means, variances = Specimens(conditional, population).moments((), points, "reality")
        own = (variances - conditional.marginal(Points.of(points))[1]).clamp(min=0)
        deviations, own = (
            each[..., self.outputs, :]
            .mT.flatten(0, 1)
            .flatten(1)
            .unflatten(1, (len(sites), -1))
            .nan_to_num(0.0)
            for each in (means - means.mean(0), own)
        )
        # One degree of freedom in each draw went to the mean.
        count = len(deviations) - means.shape[1] or 1
        blocks = torch.einsum("nep,neq->epq", deviations, deviations) / count
        return torch.block_diag(*(blocks + torch.diag_embed(own.mean(0) * sites.shape[1])))

    @cached_property
    def _rows(self) -> list[int]:
        return sorted({*self.expected_loss.objective.aimed, *self.expected_loss.objective.limited})

    @cached_property
    def _objective(self) -> Objective:
        """Returns the objective for outcomes that hold the `_rows` alone."""
        whole, place = self.expected_loss.objective, self._rows.index
        return replace(whole, aimed=list(map(place, whole.aimed)), limited=list(map(place, whole.limited)))

    @cached_property
    def _excesses(self) -> Tensor:
        return _expected_excess(self.expected_loss.objective, self.alternatives.means, self.alternatives.sds)

    @cached_property
    def _prices(self) -> Tensor:
        expected_loss, objective, survey = (
            self.expected_loss,
            self.expected_loss.objective,
            self.expected_loss.survey,
        )
        excesses = objective.excesses(survey.means).amax(-1)
        rates = _spread(survey.loss) / _spread(excesses) / (1 - objective.probabilities)
        are_kept = (expected_loss.assured_excess(self.alternatives) <= 0).all(-1)
        for price in _PRICES if are_kept.any() else [_PRICE_IF_INFEASIBLE]:
            if are_kept[(self.alternatives.loss + self._excesses @ (price * rates)).argmin()]:
                break
        return price * rates

    @cached_property
    def _now(self) -> Tensor:
        return self.alternatives.loss + (self._excesses @ self._prices if self._objective.limited else 0)


def _expected_excess(objective: Objective, means: Tensor, sds: Tensor) -> Tensor:
    """Returns E max(excess, 0) at each limit's worst setting."""
    sds = objective.at_limits(sds) + 1e-12
    z = objective.excesses(means) / sds
    return (sds * (z * ndtr(z) + (z.square() / -2).exp() / math.sqrt(2 * math.pi))).amax(-1)


def _spread(values: Tensor) -> Tensor:
    """Returns a typical distance from the median, along the first axis. It is one if they are all alike."""
    spread = (values - values.median(0).values).abs().quantile(0.6, 0)
    return spread.where(spread > 1e-9, 1.0)
