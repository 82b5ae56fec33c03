"""The verb `compare`."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dcto_torch.diagnostics.cross_validation import log_scores
from dcto_torch.errors import InputError
from dcto_torch.studies.calibration.result import Calibration


def compare(fits: Mapping[str, Calibration]) -> pd.DataFrame:
    """Ranks fits of the same measurements, such as with and without a bias, by leave-one-out log score.

    Args:
        fits: calibrations, in a dict by name or in a list.

    Returns:
        A row for each fit, best first: its `log_score`, the `difference` from the best, and the
        `standard_error` of that difference. A difference within two standard errors decides nothing. Beside
        them stands its `log_evidence`, which is a total and not a mean.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, calibration={"k": (0, 3)}, outputs="y", simulator=lambda d, k: k * d,
        ...     measurements={"d": [0.2, 0.5, 0.9], "y": [0.4, 1.0, 1.8]}, noise_sd=0.01, discrepancy=False,
        ... )
        >>> rivals = {"line": problem, "square": problem.replace(simulator=lambda d, k: k * d**2)}
        >>> dt.compare({name: dt.calibrate(each, seed=0) for name, each in rivals.items()}).index[0]
        'line'
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(f, Calibration) for f in fits.values())
    ):
        raise InputError(
            'compare takes a dict of two calibrations or more, such as {"with": a, "without": b}.'
        )
    tables = {
        name: fit.cross_validate().measurements.sort_values(["output", "observed", "row"])
        for name, fit in fits.items()
    }
    first = next(iter(tables.values()))
    for name, table in tables.items():
        if table.empty or not np.array_equal(table["observed"], first["observed"]):
            raise InputError(
                f'The fit "{name}" has no measurements, or not the same ones. Fit one table in each.'
            )
    scores = pd.DataFrame({name: log_scores(table).to_numpy() for name, table in tables.items()})
    differences = scores.sub(scores[scores.mean().idxmax()], axis=0)
    columns = {
        "log_score": scores.mean(),
        "difference": differences.mean(),
        "standard_error": differences.std() / math.sqrt(len(scores)),
        "log_evidence": pd.Series({name: fit.log_evidence for name, fit in fits.items()}),
    }
    return pd.DataFrame(columns).sort_values("log_score", ascending=False)
