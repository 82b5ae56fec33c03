"""Says a probability of failure in words."""

import numpy as np

from dcto_torch.design.reliability.estimate import EMULATOR, MEASUREMENTS, MONTE_CARLO
from dcto_torch.design.reliability.failures import LEAST_CHANCE
from dcto_torch.digits import chance, number, percent
from dcto_torch.problem.goals import describe
from dcto_torch.studies.calibration.wording import basis
from dcto_torch.studies.reliability.record import ReliabilityRecord
from dcto_torch.words import in_words

_CAUSES = {
    EMULATOR: "the emulator",
    MEASUREMENTS: "what the measurements leave unknown of the constants and the bias",
    MONTE_CARLO: "Monte Carlo error",
}
# Below the first a probability is also given as odds. Below the second a share rounds to none.
_RARE, _SLIGHT = 0.1, 0.005
# A mean so many times the median says little of the likely value.
_SKEWED = 2.0


def answer(record: ReliabilityRecord) -> list[str]:
    estimate = record.estimate
    limits = in_words(f"{name} {describe(limit)}" for name, limit in record.asked.limits)
    lead, mean = f"The probability that a part fails to keep {limits} is", estimate.probability
    if not estimate.is_found:
        return [f"{lead} below {chance(mean)}. No failure was found."]
    low, median, high = np.quantile(estimate.draws.values[0], [0.05, 0.5, 0.95])
    low, median, high = (each * (each >= LEAST_CHANCE) for each in (low, median, high))
    interval = (
        f"median {chance(median)}, " * bool(mean > _SKEWED * median)
        + f"90% interval {chance(low)} to {chance(high)}"
    )
    odds = f", or 1 in {float(f'{1 / mean:.2g}'):,.0f}" * (mean < _RARE)
    return [
        f"{lead} {chance(mean)}{odds} ({interval}).",
        *_likeliest(record),
        *_causes(record),
    ]


def basis_of(record: ReliabilityRecord) -> str:
    return " ".join([*basis(record.calibration.fit), *record.calibration.bias, sampling(record)])


def sampling(record: ReliabilityRecord) -> str:
    estimate = record.estimate
    functions = f", on each of {estimate.functions:,} functions that reality may be" * (
        estimate.functions > 1
    )
    error = f" The mean's Monte Carlo error is {percent(min(estimate.error, 1))} of it." * estimate.is_found
    sampled = (
        f"A weighted sample of {estimate.parts:,} parts was judged{functions}."
        if estimate.parts > 1
        else f"Nothing differs from part to part, so all fail or none do. One was judged{functions}."
    )
    return sampled + error


def _likeliest(record: ReliabilityRecord) -> list[str]:
    estimate = record.estimate
    if not estimate.point or not estimate.shares:
        return []
    point = record.calibration.fit.spec.reading.named(estimate.point)
    order = [name for name in dict.fromkeys([*estimate.shares, *point]) if name in point]
    values = in_words(
        (f"{n} = {point[n] if isinstance(point[n], str) else number(point[n])}" for n in order), 8
    )
    first, share = next(iter(estimate.shares.items()))
    most = f" What matters most is {first} ({percent(share)})." * (len(estimate.shares) > 1)
    return [f"The likeliest failure has {values}.{most}"]


def _causes(record: ReliabilityRecord) -> list[str]:
    shares = record.uncertainty().sort_values(ascending=False)
    causes = [f"{share:.0%} is {_CAUSES[str(source)]}" for source, share in shares.items() if share > _SLIGHT]
    if len(causes) == 1:
        return [f"Nearly all of the interval's width is {_CAUSES[str(shares.index[0])]}."]
    return [f"Of the interval's variance, {in_words(causes)}."] * bool(causes)
