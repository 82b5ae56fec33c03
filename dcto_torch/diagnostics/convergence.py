"""The finding that a sampler has not converged."""

import pandas as pd

from dcto_torch import clock
from dcto_torch.findings import Finding
from dcto_torch.inference.convergence import LARGEST_R_HAT
from dcto_torch.inference.search.caveats import OUTWEIGHED, POOR_FIT, UNCONFIRMED
from dcto_torch.words import in_words

HURRIED_EMULATOR = "hurried emulator"
"""The doubt that a time budget cut the emulator's fit short."""

_SAMPLERS = {
    "hmc": "HMC with jumps",
    "smc": "tempered SMC",
    "jumps": "jumps alone",
    "prior": "its prior alone",
}
_DOUBTS = {
    UNCONFIRMED: (
        "Independent searches of the posterior did not end in the same places, so a region that matters may "
        "have been missed, and the intervals are not to be trusted. Narrow the ranges to what is plausible, "
        "or remove "
        'a symmetry between parameters. If a sampler was named, try sampler="auto".'
    ),
    POOR_FIT: (
        "The fit misses the measurements in a pattern, and the ranges are so wide that a better one may lie "
        "where no search went. The intervals are not to be trusted. Narrow the ranges to what is plausible. "
        "If the pattern stays, the simulator is biased: turn the discrepancy on."
    ),
    OUTWEIGHED: (
        "A search found a far better fit than any of the draws. It counts for nothing only because the "
        "ranges are so wide that it fills almost none of them, so the ranges have decided this answer and "
        "not the "
        'measurements. Narrow them to what is plausible. method="map" shows where the better fit lies.'
    ),
    HURRIED_EMULATOR: (
        "The time ran out before the emulator was fully fitted, so it may be poorer than its runs allow. "
        "Raise max_seconds, or see by cross_validate() whether it will do."
    ),
}


def convergence_findings(summary: pd.DataFrame, ess: int, doubt: str | None, advice: str) -> list[Finding]:
    """`advice` is for chains that reached their cap."""
    if doubt is not None:
        return [Finding("not-converged", _doubted(summary, ess, doubt))]
    short = summary[(summary["ess"] < ess) | (summary["r_hat"] >= LARGEST_R_HAT)]
    if short.empty:
        return []
    message = (
        f"The sampler stopped at its cap with {in_words(short.index)} short of the mark: the least ESS is "
        f"{short['ess'].min():.0f} of {ess} asked for, and the largest R-hat {short['r_hat'].max():.3f} "
        f"against {LARGEST_R_HAT}. The draws may miss part of the posterior, so the intervals are not to be "
        f"trusted. {advice}"
    )
    return [Finding("not-converged", message)]


def _doubted(summary: pd.DataFrame, ess: int, doubt: str) -> str:
    if doubt in _DOUBTS:
        return _DOUBTS[doubt]
    cause, remedy = (
        ("The time ran out", "Raise max_seconds") if doubt == clock.TIME else ("Ctrl-C came", "Let it finish")
    )
    if not (reached := summary["ess"].min()) > 0:
        return (
            f"{cause} before sampling proper began. The draws are only where the search had got to, and not "
            f"a posterior: do not use their intervals. {remedy}."
        )
    return (
        f"{cause} during sampling, with a least ESS of {reached:.0f} of {ess} asked for and a largest R-hat "
        f"of {summary['r_hat'].max():.3f}. The draws may miss part of the posterior. {remedy}."
    )


def sampler_in_words(name: str) -> str:
    return _SAMPLERS.get(name, f"Pyro's {name}")
