"""The share of single parts that keep each limit, and what costs most of it."""

from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.design.parts import GROUP, NOISE, Parts
from dcto_torch.findings import Finding
from dcto_torch.problem.goals import Limit, describe
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.design.outlook import Outlook
from dcto_torch.studies.design.specification import DesignSpecification

DOUBT = "doubt about the constants and the bias"
STATISTICS = ["share", "lower", "upper"]
# A limit on the average is said to mislead if single parts keep it this much less often than the average
# does, or than the most that anyone would expect of it.
_MANY_MORE, _MOST_EXPECTED = 0.05, 0.95
_USUAL_SHARE = 0.9


@dataclass(frozen=True)
class Yields:
    """`table` has a row for each limit that asks for a share, or should have.

    It holds the expected `share` with its 90% interval, and then by how much each source of scatter or doubt
    moves the value that the limit is judged by. `by_quantity` holds the share that keep all of its limits.
    """

    table: pd.DataFrame
    by_quantity: pd.DataFrame
    findings: list[Finding]

    @classmethod
    def of(cls, outlook: Outlook, design_spec: DesignSpecification) -> "Yields":
        paths, spec, limits = outlook.decision.paths, outlook.spec, design_spec.limits
        rows, findings = {}, []
        kept = _kept(outlook, limits)
        for place, ((name, limit), each) in enumerate(zip(limits, kept, strict=True)):
            shares = each.double().mean(0)
            expected = min(float(outlook.keeps(place).double().mean()), _MOST_EXPECTED)
            misleads = (
                limit.share is None and outlook.assured[place] <= 0 and shares.mean() < expected - _MANY_MORE
            )
            if sources(spec, name) and (limit.share is not None or misleads):
                numbers = [float(shares.mean()), *shares.quantile(shares.new_tensor([0.05, 0.95])).tolist()]
                costs = _costs(paths.parts.many(), paths.space.physical(outlook.recommended), name, limit)
                rows[f"{name} {describe(limit)}"] = dict(zip(STATISTICS, numbers, strict=True)) | costs
                findings += [_misleading(spec, name, limit, numbers, costs)] if misleads else []
        together = {
            name: torch.stack([each for (own, _), each in zip(limits, kept, strict=True) if own == name])
            .all(0)
            .double()
            .mean(0)
            for name, _ in limits
        }
        by_quantity = {
            name: [float(each.mean()), float(each.quantile(0.1))] for name, each in together.items()
        }
        return cls(
            pd.DataFrame.from_dict(rows, orient="index").rename_axis("limit"),
            pd.DataFrame.from_dict(by_quantity, orient="index", columns=["share", "share_lower"]),
            findings,
        )


def sources(spec: Specification, name: str) -> dict[str, tuple[str, ...]]:
    """In words, what makes single parts differ in a quantity; each with its name to `Parts`."""
    outputs = [each for each in spec.arguments_of(name) if each in spec.outputs]
    found: dict[str, tuple[str, ...]] = {}
    if outputs and spec.groups_differ:
        found[f"the difference from one {spec.group} to the next"] = (GROUP,)
    found |= {
        f"the scatter of {each}": (each,)
        for each in spec.scatter
        if outputs or each in spec.arguments_of(name)
    }
    return found | ({"the noise": (NOISE,)} if any(map(spec.noise_moves_parts, outputs)) else {})


def in_percent(share: float, lower: float, upper: float) -> tuple[str, str]:
    digits = 0 if 0.02 < share < 0.98 else 1
    return f"{share:.{digits}%}", f"90% interval {lower:.{digits}%} to {upper:.{digits}%}"


def _kept(outlook: Outlook, limits: list[tuple[str, Limit]]) -> list[Tensor]:
    """For each limit, `parts x functions`."""
    paths, objective = outlook.decision.paths, outlook.decision.objective
    if not any(sources(outlook.spec, name) for name, _ in limits):
        return [outlook.keeps(place)[None] for place in range(len(limits))]
    is_exact = paths.mixtures is not None and paths.parts.are_needed and not paths.certain
    parts = paths.mixtures.parts if paths.mixtures is not None and is_exact else paths.parts.many()
    tails = [paths.space.quantities.tail(name, limit, _USUAL_SHARE) for name, limit in limits]
    worst = parts.worst(paths.space.physical(outlook.recommended)[None], tails)
    ceilings = objective.limit_signs * objective.limits + outlook.roundings - outlook.margins * (not is_exact)
    return list(
        torch.broadcast_tensors(*(each <= ceiling for each, ceiling in zip(worst, ceilings, strict=True)))
    )


def _costs(parts: Parts, design: Tensor, name: str, limit: Limit) -> dict[str, float]:
    """In the quantity's units."""
    spec, tail = parts.space.spec, parts.space.quantities.tail(name, limit, limit.share or _USUAL_SHARE)

    def judged(held: tuple[str, ...], probability: float) -> float:
        return float(replace(parts, held=held).levels(design[None], [tail])[0].quantile(probability))

    whole = judged((), limit.probability)
    without = {words: judged(held, limit.probability) for words, held in sources(spec, name).items()}
    scale = spec.physical_scale(name)
    return {
        words: scale.unscale_difference(max(whole - each, 0.0))
        for words, each in (without | {DOUBT: judged((), 0.5)}).items()
    }


def _misleading(
    spec: Specification, name: str, limit: Limit, numbers: list[float], costs: dict[str, float]
) -> Finding:
    share, interval = in_percent(*(1 - numbers[j] for j in (0, 2, 1)))
    cause = max(sources(spec, name), key=costs.__getitem__)
    message = (
        f"The average part keeps {name} {describe(limit)}, but {share} of single parts are expected to break "
        f"that limit ({interval}), mostly through {cause}. To ask it of single parts, write "
        f"{type(limit).__name__}({limit.limit:.12g}, share=0.95)."
    )
    if "the noise" in costs:
        message += " If the noise is only the instrument's, say so with noise=Noise(gauge=True)."
    return Finding("scatter-breaks-limit", message)
