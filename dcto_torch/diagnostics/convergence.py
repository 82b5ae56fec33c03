"""The finding that a sampler has not converged."""

import pandas as pd

from dcto_torch import clock
from dcto_torch.findings import Finding
from dcto_torch.inference.convergence import LARGEST_R_HAT, MINOR_R_HAT, MINOR_SHARE, TAIL_SHARE, Convergence
from dcto_torch.inference.draws import Draws
from dcto_torch.inference.search.caveats import OUTWEIGHED, POOR_FIT, UNCONFIRMED
from dcto_torch.words import in_words

HURRIED_EMULATOR = "hurried emulator"
"""The caveat that a time budget cut the emulator's fit short."""

_SAMPLERS = {
    "importance": "importance sampling",
    "hmc": "HMC with jumps",
    "gibbs": "Metropolis-within-Gibbs",
    "smc": "tempered SMC",
    "jumps": "jumps alone",
    "search": "a search for its modes alone",
    "prior": "its prior alone",
}
_CAVEATS = {
    UNCONFIRMED: (
        "Independent searches of the posterior did not end in the same places, so a region that matters may "
        "have been missed, and the intervals are not to be trusted. Narrow the ranges to what is plausible, "
        'or remove a symmetry between parameters. If a sampler was named, try sampler="auto".'
    ),
    POOR_FIT: (
        "The fit misses the measurements in a pattern, and the ranges are so wide that a better one may lie "
        "where no search went. The intervals are not to be trusted. Narrow the ranges to what is plausible. "
        "If the pattern stays, the simulator is biased: turn the discrepancy on."
    ),
    OUTWEIGHED: (
        "A search found a far better fit than any of the draws. It counts for nothing only because the "
        "ranges are so wide that it fills almost none of them, so the ranges have decided this answer and "
        'not the measurements. Narrow them to what is plausible. method="map" shows where the better fit '
        "lies."
    ),
    HURRIED_EMULATOR: (
        "The time ran out before the emulator was fully fitted, so it may be poorer than its runs allow. "
        "Raise max_seconds, or see by cross_validate() whether it will do."
    ),
}


def convergence_findings(draws: Draws, ess: int, caveat: str | None, advice: str) -> list[Finding]:
    """Finds draws that fall short of that `ess`, or may be biased. `advice` is for chains at their cap."""
    table, convergence = draws.diagnostics(), draws.convergence
    if caveat is not None:
        message = _CAVEATS.get(caveat) or _stopped(table, ess, caveat)
    elif (is_short := convergence.shortfalls(ess) > 1).any():
        message = f"{_capped(in_words(table.index[is_short]), convergence.of_places(is_short), ess)} {advice}"
    elif convergence.predictions is not None and convergence.shortfall(ess) > 1:
        message = f"{_capped('the predictions', convergence.predictions, ess)} {advice}"
    elif convergence.diverges:
        message = (
            f"{convergence.divergences} of the sampler's {convergence.trajectories} trajectories diverged. "
            "Part of the posterior is too narrow for them to enter, as where a spread or a noise nears zero, "
            "so the draws may miss it and the intervals are not to be trusted. Give such a parameter a prior "
            "that keeps it from zero, or narrow the ranges to what is plausible."
        )
    else:
        return []
    return [Finding("not-converged", message)]


def criteria_in_words(convergence: Convergence, ess: int) -> str:
    """Says what the diagnostics should be, and how many trajectories diverged."""
    criteria = (
        f"Each parameter should have an effective sample size (ess) of at least {ess}, one of "
        f"{TAIL_SHARE * ess:.0f} for the ends of its interval (tail_ess), and r_hat below {LARGEST_R_HAT}."
    )
    if convergence.is_minor is not None:
        criteria += (
            f" The noise and the bias need only {MINOR_SHARE:.0%} of those sizes, and r_hat below "
            f"{MINOR_R_HAT}, since the predictions that rest on them are held to the full mark."
        )
    if not convergence.trajectories:
        return criteria
    count = convergence.divergences or "None"
    return f"{criteria} {count} of the sampler's {convergence.trajectories:,} trajectories diverged."


def _capped(names: str, short: Convergence, ess: int) -> str:
    """Gives the figures of the one that is furthest from its mark."""
    worst = int(short.shortfalls(ess).argmax())
    is_minor = short.is_minor is not None and short.is_minor[worst]
    needed, largest = (MINOR_SHARE * ess, MINOR_R_HAT) if is_minor else (ess, LARGEST_R_HAT)
    tails = short.tail_ess[worst]
    in_the_tails = f" ({tails:.0f} of {TAIL_SHARE * needed:.0f} in the tails)" * bool(
        tails < TAIL_SHARE * needed
    )
    return (
        f"The sampler stopped at its cap with {names} short of the mark: at worst the ESS is "
        f"{short.ess[worst]:.0f} of {needed:.0f} asked for{in_the_tails}, and R-hat {short.r_hat[worst]:.3f} "
        f"against {largest}. The draws may miss part of the posterior, so the intervals are not to be "
        "trusted."
    )


def _stopped(table: pd.DataFrame, ess: int, caveat: str) -> str:
    cause, remedy = (
        ("The time ran out", "Raise max_seconds")
        if caveat == clock.TIME
        else ("Ctrl-C came", "Let it finish")
    )
    if not (reached := table["ess"].min()) > 0:
        return (
            f"{cause} before sampling proper began. The draws are only where the search had got to, and not "
            f"a posterior: do not use their intervals. {remedy}."
        )
    return (
        f"{cause} during sampling, with a least ESS of {reached:.0f} of {ess} asked for and a largest R-hat "
        f"of {table['r_hat'].max():.3f}. The draws may miss part of the posterior. {remedy}."
    )


def sampler_in_words(name: str) -> str:
    return _SAMPLERS.get(name, f"Pyro's {name}")
