"""A dense scan of a few constants, for a mode so narrow that no descent from a random start leads to it."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.special import ndtri

from dcto_torch.models.compiled import Posterior
from dcto_torch.models.least_squares import LeastSquaresSearch
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import sobol

# Constants. In more dimensions, no affordable scan is dense.
_MOST_SCANNED = 4

# The simulator's values that a scan may take, which cost about 30 ms from a formula. One constant then gets
# points 6e-5 of its prior apart. A function that is called for one point at a time gets the fewest.
_VALUES, _FEWEST_POINTS, _MOST_ON_A_LINE, _MOST_POINTS = 2**19, 2**12, 2**14, 2**16
# An emulator's mean is smooth. It is its variance that narrows a mode, and the scan leaves that out.
_OF_AN_EMULATOR = 256
# Wells are looked for among this many of the best points, as those that beat all within a few spacings.
_BEST, _SPACINGS, _MOST_WELLS = 2_048, 2.5, 16
# Descents that end this near, in prior sds, have found one well.
_SAME_WELL = 1e-3


def may_hide_a_mode(model: Posterior) -> bool:
    """True if a dense scan could find a mode that a search would miss.

    Beside a bias, an emulator is too smooth to hide a mode. With none, it can where its runs crowd.
    """
    specs = [each.spec for each, _ in model.experiments if each.measured]
    can_hide = any((spec.runs is None and spec.model is None) or not spec.biased for spec in specs)
    return can_hide and len(model.parameters.places("calibration")) <= _MOST_SCANNED


def wells(model: Posterior, position: Tensor) -> Tensor:
    """Copies of a `position`, with the constants at each least-squares optimum that a scan shows.

    The simulator alone is scanned. A narrow feature of it shows whatever the bias, and costs far less.
    """
    search = LeastSquaresSearch(model)
    size = int(search.moved.sum())
    count = min(_count(each.spec, size, search.rows) for each, _ in model.experiments if each.measured)
    cube = sobol(count, size, position.device)
    losses = search.losses(points := ndtri(cube))
    best = losses.argsort()[: min(_BEST, int(losses.isfinite().sum()))]
    if not len(best):
        return position.expand(0, -1)
    # They are in order, so the second of a pair is the worse.
    pairs = KDTree(cube[best].cpu().numpy()).query_pairs(
        _SPACINGS * len(cube) ** (-1 / size), output_type="ndarray"
    )
    lowest = best[np.setdiff1d(np.arange(len(best)), pairs[:, 1])[:_MOST_WELLS].tolist()]
    ends = search.descend(points[lowest])[0]
    ends = ends[~(torch.cdist(ends, ends) < _SAME_WELL).tril(-1).any(-1)]
    starts = position.repeat(len(ends), 1)
    starts[:, search.moved] = ends
    return starts


def _count(spec: Specification, size: int, rows: int) -> int:
    if spec.simulator is None or spec.model is not None:
        return _OF_AN_EMULATOR
    if spec.is_called_singly:
        return _FEWEST_POINTS
    # A curve gives all its rows in one solve.
    if spec.has_curve:
        return _MOST_ON_A_LINE
    return min(max(_VALUES // rows, _FEWEST_POINTS), _MOST_ON_A_LINE if size == 1 else _MOST_POINTS)
