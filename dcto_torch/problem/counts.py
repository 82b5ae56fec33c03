"""Measurements that are counts: how they are stated, and how their columns are read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch.distributions import Distribution

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.options import check_size
from dcto_torch.problem.scipy_priors import as_torch
from dcto_torch.problem.warps import LOG_ODDS, LOG_RATE
from dcto_torch.tables import Table

# Added to a count, so that a zero has a finite error on the log scale.
_HALF = 0.5


@dataclass(frozen=True)
class Counts:
    """Measurements that are whole numbers, for `Problem(noise=)`. By default they are Poisson.

    The simulator gives the expected count m. A bias and an emulator work on its logarithm.

    Args:
        trials: a number, or a column's name. The simulator then gives a probability, and a count is binomial.
        dispersion: makes the variance m + dispersion × m². A number, a prior, or None to learn it.

    Examples:
        >>> problem = dt.Problem(
        ...     controls=["hours"], calibration={"rate": (0, 5)}, outputs="faults", noise=dt.Counts(),
        ...     simulator=lambda hours, rate: rate * hours,
        ...     measurements={"hours": [1, 2, 4], "faults": [0, 3, 5]},
        ... )
    """

    trials: int | str | None = None
    dispersion: float | Distribution | None = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "dispersion", as_torch(self.dispersion, "the counts' dispersion"))
        check_size(self.dispersion, "the counts' dispersion")
        if not isinstance(self.trials, str | None):
            object.__setattr__(self, "trials", checks.whole(self.trials, "The counts' trials", 1))
        if self.trials is not None and self.dispersion != 0:
            raise InputError(
                "Counts has both trials and a dispersion, which is for counts with no upper limit. If the "
                "probability differs from batch to batch, name the batch in group=."
            )

    @property
    def warp(self) -> str:
        return LOG_RATE if self.trials is None else LOG_ODDS

    def trials_in(self, table: Table) -> pd.Series:
        """Returns each row's trials. They are 1 for counts that have no upper limit."""
        if isinstance(self.trials, str):
            return table.numbers([self.trials])[self.trials]
        return pd.Series(float(self.trials or 1), table.numbers([]).index)

    def checked(self, label: str, counts: pd.Series, trials: pd.Series) -> pd.Series:
        """Returns the `counts` on the simulator's scale, which is a share of any trials."""
        seen = counts.dropna()
        for is_bad, values, rule in (
            ((seen < 0) | (seen % 1 != 0), counts, "A count is a whole number, 0 or more"),
            (
                ~(trials[seen.index] >= 1) | (trials[seen.index] % 1 != 0),
                trials,
                "Trials are whole, 1 or more",
            ),
            ((seen > trials[seen.index]) & (self.trials is not None), counts, "That is more than its trials"),
        ):
            if is_bad.any():
                value = values[row := seen.index[is_bad].min()]
                shown = "empty" if np.isnan(value) else f"{value:.12g}"
                raise InputError(f'{label}, row {row}: "{values.name}" is {shown}. {rule}.')
        return counts / trials

    def rough_sds(self, values: pd.Series, trials: pd.Series) -> np.ndarray:
        """Returns about how far each count's log, or log odds, may be off. Searches weigh the rows by it."""
        variances = 1 / (values * trials + _HALF)
        if self.trials is not None:
            variances += 1 / ((1 - values) * trials + _HALF)
        # The logarithm of a zero is only that of a floor, so it must hardly count.
        is_extreme = (values == 0) | ((values == 1) & (self.trials is not None))
        return np.sqrt(variances.mask(is_extreme, 100.0).fillna(1.0).to_numpy())


def trials_column(output: str) -> str:
    """Names the column of the clean measurements that holds the trials of an output's counts."""
    return f"{output} trials"
