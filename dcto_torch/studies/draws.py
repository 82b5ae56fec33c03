"""Draws of named parameters, in physical units, with their diagnostics."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from dcto_torch.findings import Finding
from dcto_torch.inference.convergence import LARGEST_R_HAT, Convergence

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


def convergence_findings(summary: pd.DataFrame, ess: int, advice: str) -> list[Finding]:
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


def in_words(names: Iterable[str], most: int = 6) -> str:
    """ "a, b and c", shortened when there are many."""
    listed = list(names)
    if len(listed) > most:
        listed = [*listed[: most - 1], f"{len(listed) - most + 1} more"]
    return "".join(listed) if len(listed) < 2 else f"{', '.join(listed[:-1])} and {listed[-1]}"


def sampler_in_words(name: str) -> str:
    return {"hmc": "HMC with jumps", "jumps": "jumps alone"}.get(name, f"Pyro's {name}")
