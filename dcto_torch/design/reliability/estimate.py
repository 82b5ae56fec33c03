"""Estimates the probability of failure of each posterior function, and says why they differ."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from dcto_torch import clock
from dcto_torch.design.reliability.failures import LEAST_CHANCE, FailingParts, are_broken
from dcto_torch.design.reliability.service import PartsInService, Service
from dcto_torch.design.reliability.ways import failure_point, input_shares
from dcto_torch.design.tails import weighted_level
from dcto_torch.inference.draws import Draws
from dcto_torch.inference.rare_events import WeightedSample
from dcto_torch.problem.goals import describe

PROBABILITY = "probability"
SOURCES = EMULATOR, MEASUREMENTS, MONTE_CARLO = "emulator", "measurements", "Monte Carlo"

# A single function's Monte Carlo error is shown by so many draws.
_FEWEST_DRAWS = 1_000
_TAIL_POINTS = 60
# Of independent tries with no success: what the chance stays under, with 95% confidence.
_RULE_OF_THREE = 3.0


@dataclass(frozen=True)
class Estimate:
    """Holds the `draws` of the probability, each beside its constants. If none `is_found`, they are a bound.

    Attributes:
        error: the Monte Carlo error of the mean, as a share of it.
        effective: the number of functions that the mean rests on, if they all failed alike.
        uncertainty: the variance of the reliability index that each of the `SOURCES` causes.
        by_limit: each limit's own probability.
        tails: by limit, the probability of passing each value of its quantity.
        missing: the share of the probability that is parts for which the simulator gave no number.
        point: the likeliest failure.
        shares: how much each source of difference between parts matters.
    """

    draws: Draws
    is_found: bool
    functions: int
    parts: int
    error: float
    effective: float
    uncertainty: dict[str, float]
    by_limit: pd.DataFrame
    tails: list[pd.DataFrame]
    missing: float
    point: dict[str, float] | None
    shares: dict[str, float]

    @classmethod
    def of(cls, failures: FailingParts, generator: torch.Generator) -> "Estimate":
        sample, service, compiled = failures.sample, failures.service, failures.fit.compiled
        counted: list[_Counted] = []
        for parts in failures.batches(generator):
            clock.stage(f"judging the parts, batch {len(counted) + 1}")
            excesses = parts.excesses(sample.normals)
            if not counted:
                steps = torch.stack([_steps(sample, each) for each in excesses.unbind(-1)])
                of_emulator, bound = emulator_variance(parts, sample, excesses), _bound(failures, excesses)
            counted.append(_Counted.of(parts, sample, excesses, steps))
        chances, errors, by_limit, tails, constants, failing, missing = map(
            torch.cat, zip(*counted, strict=True)
        )
        failing, is_found = failing.sum(0) / len(chances), bool(chances.any())
        if not is_found:
            chances, by_limit = chances + bound, by_limit + bound
        repeats = 1 if len(chances) > 1 else _FEWEST_DRAWS
        draws = _with_errors(chances.repeat(repeats), errors.repeat(repeats), generator)
        reported = dict(zip(compiled.calibration_labels, constants.repeat(repeats, 1).T, strict=True))
        mean, of_functions = float(chances.mean()), float(index_of(chances).var(correction=0))
        of_parts = sample.weights.square() @ failing.square() - (sample.weights @ failing) ** 2 / len(failing)
        variance = (of_parts.clamp(min=0) if mean < 0.5 else errors.square().mean()) + chances.var(
            correction=0
        ) / len(chances)
        of_emulator = (
            min(of_emulator, of_functions)
            if compiled.parameters.dimensions or compiled.spec.biased
            else of_functions
        )
        of_sampling = float((index_of(draws) - index_of(chances)).square().mean())
        names = pd.Index([f"{name} {describe(limit)}" for name, limit in service.limits], name="limit")
        return cls(
            Draws.of({name: each[None] for name, each in ({PROBABILITY: draws} | reported).items()}),
            is_found,
            len(chances),
            len(failing),
            float(variance.sqrt()) / mean,
            float(chances.sum() ** 2 / chances.square().sum()),
            dict(zip(SOURCES, (of_emulator, of_functions - of_emulator, of_sampling), strict=True)),
            _intervals(by_limit, names),
            [_tail(service, place, steps[place], tails[:, place]) for place in range(len(steps))],
            float(missing.mean()) / mean,
            failure_point(failures, failing) if is_found else None,
            input_shares(failures, failing) if is_found else {},
        )

    @property
    def probability(self) -> float:
        return float(self.draws.values[0].mean())


class _Counted(NamedTuple):
    """Holds a row for each function of a batch. `failing` is one row: how many functions fail each part."""

    chances: Tensor
    errors: Tensor
    by_limit: Tensor
    tails: Tensor
    constants: Tensor
    failing: Tensor
    missing: Tensor

    @classmethod
    def of(cls, parts: PartsInService, sample: WeightedSample, excesses: Tensor, steps: Tensor) -> "_Counted":
        compiled, broken = parts.conditional.compiled, are_broken(excesses)
        fails, reported = broken.any(-1), compiled.report(parts.conditional.values)
        constants = [
            reported[name].expand(parts.functions).unsqueeze(-1) for name in compiled.calibration_labels
        ]
        return cls(
            sample.chance(fails),
            sample.error(fails),
            torch.stack([sample.chance(each) for each in broken.unbind(-1)], -1),
            torch.stack(
                [_passing(sample, *each) for each in zip(excesses.unbind(-1), steps, strict=True)], 1
            ),
            torch.cat([excesses[0, :, :0], *constants], -1),
            fails.sum(1)[None].double(),
            sample.chance(excesses.isnan().any(-1)),
        )


def index_of(chances: Tensor) -> Tensor:
    """Returns the reliability index: how many sds of one Gaussian leave those chances beyond them."""
    return -ndtri(chances.clamp(LEAST_CHANCE, 1 - LEAST_CHANCE))


def emulator_variance(parts: PartsInService, sample: WeightedSample, excesses: Tensor) -> float:
    """Returns the mean square by which the emulator's own error moves the reliability index."""
    if parts.space.spec.simulator is not None and parts.space.spec.model is None:
        return 0.0
    exact = parts.with_exact_emulator().excesses(sample.normals)
    return float(index_moves(sample, excesses, exact).square().mean())


def index_moves(sample: WeightedSample, excesses: Tensor, others: Tensor) -> Tensor:
    """Returns, by function, the reliability index of the `excesses` less that of the `others`."""
    own, other = (index_of(sample.chance(are_broken(each).any(-1))) for each in (excesses, others))
    return own - other


def _with_errors(chances: Tensor, errors: Tensor, generator: torch.Generator) -> Tensor:
    """Spreads the rarer side of each chance by a log-normal factor of its own error, whose mean is one."""
    places = torch.randperm(len(chances), generator=generator, device=generator.device).to(chances)
    rarer = chances.minimum(1 - chances)
    variances = (errors / rarer.clamp(min=1e-300)).clamp(max=1).square().log1p()
    moved = (rarer * (variances.sqrt() * ndtri((places + 0.5) / len(places)) - variances / 2).exp()).clamp(
        max=1
    )
    return moved.where(chances < 0.5, 1 - moved)


def _bound(failures: FailingParts, excesses: Tensor) -> float:
    """Returns what the probability is below, if no part of any function fails.

    To the chance that the search reached, it adds that of a function beyond those drawn, on a Gaussian tail.
    """
    sample, reached = failures.sample, float(failures.regions.reached.max())
    # A search that stood still on a plateau has only its count to go on.
    searched = max(
        reached * (_RULE_OF_THREE / len(sample.weights) if reached > 10 * LEAST_CHANCE else 1), LEAST_CHANCE
    )
    worst = excesses.amax(-1)
    worst = worst[0] if len(worst) == 1 else weighted_level(worst, sample.weights, 1 - searched)
    beyond = float(ndtr(worst.mean() / worst.std(correction=0).clamp(min=1e-300)).nan_to_num(0.0))
    return searched + min(beyond, _RULE_OF_THREE / failures.functions)


def _steps(sample: WeightedSample, excesses: Tensor) -> Tensor:
    """Returns excesses of one limit, from short of the usual part's to a little past zero."""
    excesses = excesses.nan_to_num(1e6, 1e6, -1e6)
    usual, far = (
        excesses if len(excesses) == 1 else weighted_level(excesses, sample.weights, share)
        for share in (0.2, 1 - LEAST_CHANCE)
    )
    first, last = (
        float(usual.quantile(0.05).clamp(max=0)),
        float(torch.minimum(far.max(), usual.quantile(0.95).clamp(min=0))),
    )
    return excesses.new_tensor(np.linspace(first, last + 0.2 * (last - first or 1.0), _TAIL_POINTS))


def _passing(sample: WeightedSample, excesses: Tensor, steps: Tensor) -> Tensor:
    """Returns the chance of passing each of the `steps`, `functions x steps`."""
    passed = torch.bucketize(excesses.nan_to_num(1e6).contiguous(), steps)
    masses = steps.new_zeros(1 + len(steps), passed.shape[1]).scatter_add(
        0, passed, sample.weights[:, None].expand_as(passed)
    )
    return masses.flip(0).cumsum(0).flip(0)[1:].T.clamp(max=1)


def _tail(service: Service, place: int, steps: Tensor, chances: Tensor) -> pd.DataFrame:
    name, limit = service.limits[place]
    values = limit.limit + limit.sign * service.spec.physical_scale(name).unscale_difference(steps)
    return _intervals(chances, pd.Index(values.tolist(), name=name))


def _intervals(chances: Tensor, index: pd.Index) -> pd.DataFrame:
    ends = chances.quantile(chances.new_tensor([0.05, 0.95]), dim=0)
    return pd.DataFrame(
        torch.stack([chances.mean(0), *ends], -1).cpu().numpy(), index, ["mean", "lower", "upper"]
    )
