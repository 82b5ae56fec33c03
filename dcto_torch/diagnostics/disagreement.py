"""The check that several experiments can all be right about the constants that they share."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.stats import chi2

from dcto_torch.digits import span
from dcto_torch.findings import Finding
from dcto_torch.inference.draws import Draws
from dcto_torch.models.fit import PosteriorSample
from dcto_torch.words import in_words

# The chance of a finding when all is well. It is split between all the comparisons.
_FALSE_ALARMS = 0.01
# The most that two posteriors may overlap, as the chance that a draw of one lies beyond a draw of the other.
# Distance alone would be misled by a small far mode.
_OVERLAP = 0.005
# A constant is named in a combination if it has this share of the largest weight.
_NAMED_WEIGHT = 0.25
_TOGETHER = None


def experiments_disagree(whole: PosteriorSample, alone: Mapping[str, Draws | None]) -> list[Finding]:
    """Compares each experiment's own posterior with each other's, and with that of them all.

    Independent experiments differ by chance as much as their posteriors are wide, so the Mahalanobis distance
    between two of those is chi-squared. A shared prior, or shared measurements, only bring them closer.
    """
    physical: dict[str | None, pd.DataFrame] = {
        name: each.frame() for name, each in alone.items() if each is not None
    }
    pairs = list(combinations(physical, 2)) + [(name, _TOGETHER) for name in physical] * (len(alone) > 2)
    physical[_TOGETHER] = whole.draws.frame()[list(whole.compiled.calibration_labels)]
    scaled = {name: _on_own_scales(whole, frame) for name, frame in physical.items()}
    tests = [(a, b, names) for a, b in pairs for names in _directions(scaled, a, b)]
    findings, named = [], set[str]()
    # Single constants come first, and two experiments before one and the rest, as they are easier to act on.
    for a, b, names in sorted(tests, key=lambda test: (len(test[2]), test[1] is _TOGETHER)):
        found = _apart(scaled[a][names], scaled[b][names], _FALSE_ALARMS / len(tests))
        if found and not named & {whole.compiled.calibration_labels[label] for label in found}:
            named |= {whole.compiled.calibration_labels[label] for label in found}
            others = [b] if b is not _TOGETHER else [name for name in alone if name != a]
            findings.append(_finding(found, str(a), others, physical[a], physical[b]))
    return findings


def _on_own_scales(whole: PosteriorSample, frame: pd.DataFrame) -> pd.DataFrame:
    """Takes logarithms where the prior does, and puts a periodic constant on the turn of the joint draws."""
    columns, centres = {}, whole.draws.summary()["q50"]
    for label in frame:
        variable, values = whole.spec.variables[whole.compiled.calibration_labels[label]], frame[label]
        if variable.periodic is not None:
            turn = variable.high - variable.low
            values = (values - centres[label] + turn / 2) % turn
        if variable.low < variable.high:
            columns[label] = np.log(values) if variable.is_log else values
    return pd.DataFrame(columns)


def _directions(
    scaled: Mapping[str | None, pd.DataFrame], a: str | None, b: str | None
) -> Iterator[list[str]]:
    """Yields each constant that the two share, and then all of those at once."""
    others = [b] if b is not _TOGETHER else [name for name in scaled if name not in (a, _TOGETHER)]
    shared = [label for label in scaled[a] if any(label in scaled[name] for name in others)]
    yield from ([label] for label in shared)
    if len(shared) > 1:
        yield shared


def _apart(a: pd.DataFrame, b: pd.DataFrame, level: float) -> list[str]:
    """Returns the constants that part two sets of draws along Fisher's discriminant, if it does part them."""
    sds = np.sqrt(a.var() + b.var()).to_numpy()
    if not (sds > 0).all():
        return []
    first, second = a.to_numpy() / sds, b.to_numpy() / sds
    gap, covariance = first.mean(0) - second.mean(0), np.atleast_2d(np.cov(first.T) + np.cov(second.T))
    weights = np.linalg.pinv(covariance, 1e-10, hermitian=True) @ gap
    overlap = 1 - np.searchsorted(np.sort(second @ weights), first @ weights).mean() / len(second)
    if chi2.sf(gap @ weights, len(gap)) > level or overlap > _OVERLAP:
        return []
    return list(a.columns[abs(weights) >= _NAMED_WEIGHT * abs(weights).max()])


def _finding(
    names: list[str], one: str, others: list[str], own: pd.DataFrame, theirs: pd.DataFrame
) -> Finding:
    everyone = in_words(f'"{name}"' for name in (one, *others))
    if len(names) > 1:
        seen = f"No values of {in_words(names)} suit {everyone}: they disagree on a combination of them."
    else:
        first, second = (span(*each[names[0]].quantile([0.05, 0.95])) for each in (own, theirs))
        rest = f'"{others[0]}" alone gives' if len(others) == 1 else "together they give"
        seen = (
            f'No value of {names[0]} suits {everyone}. "{one}" alone gives {first}, and {rest} {second} '
            "(90% intervals)."
        )
    message = (
        f"{seen} The joint estimate is a compromise, or follows one and takes the other's misfit for noise "
        "or bias, so its interval is not to be trusted. Check that the units and the material are the same "
        "in each, and allow a discrepancy where one is off. If the constant does differ, give it two names."
    )
    return Finding("experiments-disagree", message)
