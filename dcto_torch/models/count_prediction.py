"""Predictions of counts, whose intervals end at whole numbers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri
from torch import Tensor

from dcto_torch.models.fit import Fit
from dcto_torch.models.observations.gathering import count_laws

# Of a count. An end of its interval is then within about 0.03 sd of the exact one.
_DRAWS = 4_096
MOST_COUNTS = 256
"""The rows to predict at once, which bounds the memory."""


@dataclass(frozen=True)
class CountPrediction:
    """A `distribution` of SciPy's, `draws x rows`, whose equal mixture over the draws is the prediction."""

    distribution: Any

    @classmethod
    def by_output(
        cls, fit: Fit, rows: pd.DataFrame, means: Tensor, variances: Tensor
    ) -> dict[int, "CountPrediction"]:
        """Predicts each output of counts, from reality's `components x outputs x rows` moments.

        The components run through the draws of the parameters in turn, unless there is only one.
        """
        if not (laws := count_laws(fit.spec, rows, means.device)):
            return {}
        draws, dispersions = np.arange(_DRAWS), fit.predictive.values["noise_dispersion"]
        normals = means.new_tensor(ndtri((np.random.default_rng(0).permutation(_DRAWS) + 0.5) / _DRAWS))
        which, own = (draws % len(means)).tolist(), dispersions[(draws % len(dispersions)).tolist()]
        return {
            k: cls(
                law.distribution(
                    means[which, k] + normals[:, None] * variances[which, k].sqrt(), own[:, k, None]
                )
            )
            for k, law in laws.items()
        }

    def statistics(self, level: float) -> np.ndarray:
        """Returns the mean, the sd and the ends of a central interval that holds at least the `level`."""
        means, variances = self._moments
        counts = self.distribution.rvs(means.shape, np.random.default_rng(0))
        ends = np.quantile(counts, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
        return np.stack([means.mean(0), np.sqrt(means.var(0) + variances.mean(0)), *ends])

    def scores(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the `z` and `log_score` of each count, as in a table of cross-validation.

        `z` is the normal score of the middle of the count's own share of the probability.
        """
        log_mass = logsumexp(self.distribution.logpmf(counts), 0) - math.log(_DRAWS)
        middle = self.distribution.cdf(counts).mean(0) - np.exp(log_mass) / 2
        return {"z": ndtri(middle.clip(1e-15, 1 - 1e-15)), "log_score": 2 * log_mass + math.log(2 * math.pi)}

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.distribution.stats("mv")
