"""Draws of named parameters, in physical units, with their diagnostics."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from dcto_torch.inference.convergence import Convergence

SUMMARY_COLUMNS = ["mean", "sd", "q05", "q50", "q95", "ess", "r_hat"]


@dataclass(frozen=True)
class Draws:
    """`values` is `parameters x chains x draws`."""

    names: tuple[str, ...]
    values: np.ndarray
    convergence: Convergence

    @classmethod
    def of(cls, reported: Mapping[str, Tensor], convergence: Convergence | None = None) -> "Draws":
        """Collects the reported draws.

        With no `convergence`, the draws did not come from chains and have no diagnostics.
        """
        arrays = [tensor.cpu().numpy() for tensor in reported.values()]
        blank = Convergence.unknown(len(arrays))
        return cls(tuple(reported), np.stack(arrays) if arrays else np.zeros((0, 1, 1)), convergence or blank)

    def of_columns(self, names: Mapping[str, str]) -> "Draws":
        """Picks some of the parameters, each under the new name that it maps to."""
        places = list(map(self.names.index, names))
        return Draws(tuple(names.values()), self.values[places], self.convergence.of_places(places))

    def frame(self) -> pd.DataFrame:
        """Returns a row for each draw, one chain after another."""
        count = self.values.shape[1] * self.values.shape[2]
        return pd.DataFrame(
            self.values.reshape(len(self.names), count).T, columns=list(self.names), copy=True
        )

    def diagnostics(self) -> pd.DataFrame:
        columns = {name: getattr(self.convergence, name) for name in ("ess", "tail_ess", "r_hat")}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"), copy=True)

    def summary(self) -> pd.DataFrame:
        frame = self.frame()
        columns = [frame.mean(), frame.std(), *(frame.quantile(share) for share in (0.05, 0.5, 0.95))]
        numbers = np.column_stack([*columns, self.convergence.ess, self.convergence.r_hat])
        return pd.DataFrame(numbers, index=pd.Index(self.names, name="parameter"), columns=SUMMARY_COLUMNS)
