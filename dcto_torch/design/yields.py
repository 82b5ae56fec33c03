"""Estimates the share of single parts that keep each limit, and what costs most of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.design.importance import importance_sample
from dcto_torch.design.parts import GROUP, NOISE, Parts
from dcto_torch.design.performance import Performance
from dcto_torch.design.quantities import Tail
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.digits import percent
from dcto_torch.problem.goals import Limit, describe
from dcto_torch.problem.specification import Specification

UNCERTAINTY = "uncertainty about the constants and the bias"
STATISTICS = ["share", "lower", "upper"]
# A limit on the average is said to mislead if single parts keep it this much less often than the average
# does, or than the most that anyone would expect of it.
_MANY_MORE, _MOST_EXPECTED = 0.05, 0.95
# The tail that is resolved for a limit that asks for no share, to say how its single parts fare.
_USUAL_SHARE = 0.9


class LimitYield(NamedTuple):
    """Holds the expected share of single parts that keep one limit, and then its 90% interval, in `shares`.

    `costs` says by how much each source of scatter or uncertainty moves the value that the limit is judged
    by.
    """

    name: str
    limit: Limit
    shares: list[float]
    costs: dict[str, float]


@dataclass(frozen=True)
class Yields:
    """Holds the yield of each limit that asks for a share, or should have.

    `by_quantity` holds the share of parts that keep all of a quantity's limits.
    """

    by_limit: list[LimitYield]
    by_quantity: pd.DataFrame

    @classmethod
    def of(cls, performance: Performance, design_spec: DesignSpecification) -> "Yields":
        paths, spec, limits = performance.decision.paths, performance.spec, design_spec.limits
        (kept, share_of), by_limit = _kept(performance, limits), []
        for place, ((name, limit), each) in enumerate(zip(limits, kept, strict=True)):
            shares = share_of(each)
            expected = min(float(performance.keeps(place).double().mean()), _MOST_EXPECTED)
            misleads = performance.assured[place] <= 0 and shares.mean() < expected - _MANY_MORE
            if sources(spec, name) and (limit.share is not None or misleads):
                numbers = [float(shares.mean()), *shares.quantile(shares.new_tensor([0.05, 0.95])).tolist()]
                costs = _costs(paths.parts.many(), paths.space.physical(performance.recommended), name, limit)
                by_limit.append(LimitYield(name, limit, numbers, costs))
        together = {
            name: share_of(
                torch.stack([each for (own, _), each in zip(limits, kept, strict=True) if own == name]).all(0)
            )
            for name, _ in limits
        }
        by_quantity = {
            name: [float(each.mean()), float(each.quantile(0.1))] for name, each in together.items()
        }
        return cls(by_limit, pd.DataFrame.from_dict(by_quantity, "index", columns=["share", "share_lower"]))

    @property
    def table(self) -> pd.DataFrame:
        """Returns a row for each of `by_limit`: its `STATISTICS`, then its costs."""
        rows = {
            f"{name} {describe(limit)}": dict(zip(STATISTICS, shares, strict=True)) | costs
            for name, limit, shares, costs in self.by_limit
        }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("limit")


def sources(spec: Specification, name: str) -> dict[str, tuple[str, ...]]:
    """Lists in words what makes single parts differ in a quantity, each with its name to `Parts`."""
    outputs = [each for each in spec.arguments_of(name) if each in spec.outputs]
    found: dict[str, tuple[str, ...]] = {}
    if (outputs and spec.groups_differ) or set(spec.per_group) & set(spec.arguments_of(name)):
        found[f"the difference from one {' or '.join(spec.levels)} to the next"] = (GROUP,)
    found |= {
        f"the scatter of {each}": (each,)
        for each in spec.scatter
        if outputs or each in spec.arguments_of(name)
    }
    if outputs and spec.is_stochastic:
        return found | {"the scatter from one run to the next": (NOISE,)}
    return found | ({"the noise": (NOISE,)} if any(map(spec.noise_moves_parts, outputs)) else {})


def in_percent(share: float, lower: float, upper: float) -> tuple[str, str]:
    return percent(share), f"90% interval {percent(lower)} to {percent(upper)}"


def _kept(
    performance: Performance, limits: list[tuple[str, Limit]]
) -> tuple[list[Tensor], Callable[[Tensor], Tensor]]:
    """Returns for each limit which parts keep it, `parts x functions`.

    Also returns the function that makes shares of those.
    """
    decision, paths = performance.decision, performance.decision.paths
    if not any(sources(performance.spec, name) for name, _ in limits):
        return [performance.keeps(place)[None] for place in range(len(limits))], lambda kept: kept[0].double()
    is_exact = decision.has_exact_margins and paths.parts.are_needed
    parts = paths.mixtures.parts if paths.mixtures is not None and is_exact else paths.parts.many()
    tails, design = (
        [_tail(parts, name, limit) for name, limit in limits],
        paths.space.physical(performance.recommended),
    )
    sample, objective = importance_sample(parts, design, tails), decision.objective
    ceilings = objective.limit_signs * objective.limits + performance.roundings
    if not is_exact:
        ceilings = ceilings - performance.margins
    elif decision.shortfalls is not None:
        ceilings = ceilings - decision.shortfalls(design[None])[0]
    kept = [each <= ceiling for each, ceiling in zip(sample.worst(design, tails), ceilings, strict=True)]
    return list(torch.broadcast_tensors(*kept)), sample.sample.chance


def _tail(parts: Parts, name: str, limit: Limit) -> Tail:
    return parts.space.quantities.tail(name, limit, limit.share or _USUAL_SHARE)


def _costs(parts: Parts, design: Tensor, name: str, limit: Limit) -> dict[str, float]:
    """Returns how much room a limit would gain without each source of variation, in the quantity's units."""
    spec, tail = parts.space.spec, _tail(parts, name, limit)

    def levels(held: tuple[str, ...]) -> Tensor:
        return importance_sample(replace(parts, held=held), design, [tail]).levels(design, [tail])[0]

    every = levels(())
    whole = float(every.quantile(limit.probability))
    without = {
        words: float(levels(held).quantile(limit.probability)) for words, held in sources(spec, name).items()
    }
    scale = spec.physical_scale(name)
    return {
        words: scale.unscale_difference(max(whole - each, 0.0))
        for words, each in (without | {UNCERTAINTY: float(every.quantile(0.5))}).items()
    }
