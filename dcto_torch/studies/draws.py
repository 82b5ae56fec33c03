"""Draws of named parameters, in physical units, with their diagnostics."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from dcto_torch import clock
from dcto_torch.findings import Finding
from dcto_torch.inference.convergence import LARGEST_R_HAT, Convergence
from dcto_torch.inference.doubts import OUTWEIGHED, POOR_FIT, UNCONFIRMED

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
SUMMARY_COLUMNS = ["mean", "sd", "q05", "q50", "q95", "ess", "r_hat"]


@dataclass(frozen=True)
class Draws:
    """`values` is `parameters x chains x draws`."""

    names: tuple[str, ...]
    values: np.ndarray
    convergence: Convergence

    @classmethod
    def of(cls, reported: Mapping[str, Tensor], convergence: Convergence | None = None) -> "Draws":
        """With no `convergence`, the draws did not come from chains and have no diagnostics."""
        arrays = [tensor.cpu().numpy() for tensor in reported.values()]
        blank = Convergence(*np.full((2, len(arrays)), np.nan))
        return cls(tuple(reported), np.stack(arrays) if arrays else np.zeros((0, 1, 1)), convergence or blank)

    def frame(self) -> pd.DataFrame:
        """A row for each draw, one chain after another."""
        count = self.values.shape[1] * self.values.shape[2]
        return pd.DataFrame(
            self.values.reshape(len(self.names), count).T, columns=list(self.names), copy=True
        )

    def summary(self) -> pd.DataFrame:
        frame = self.frame()
        columns = [frame.mean(), frame.std(), *(frame.quantile(share) for share in (0.05, 0.5, 0.95))]
        numbers = np.column_stack([*columns, self.convergence.ess, self.convergence.r_hat])
        return pd.DataFrame(numbers, index=pd.Index(self.names, name="parameter"), columns=SUMMARY_COLUMNS)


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


def in_words(names: Iterable[str], most: int = 6) -> str:
    """ "a, b and c", shortened when there are many."""
    listed = list(names)
    if len(listed) > most:
        listed = [*listed[: most - 1], f"{len(listed) - most + 1} more"]
    return "".join(listed) if len(listed) < 2 else f"{', '.join(listed[:-1])} and {listed[-1]}"


def sampler_in_words(name: str) -> str:
    return _SAMPLERS.get(name, f"Pyro's {name}")
