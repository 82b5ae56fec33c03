"""Groups the ends of searches by mode, and gives each mode its Laplace approximation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Mixture
from dcto_torch.inference.search.bfgs import bfgs, curvature

GAIN = 0.03
"""A search stops when it expects to gain less log density: a quarter of a standard deviation from the top."""

TOUCHING = 4.0
"""In standard deviations. Two Gaussians that are nearer have no deep valley between them."""

MOSTLY_REACHED = 0.3
"""If fewer of the searches lead to the modes, a better one may have a basin that all of them missed."""

# Modes that this many searches reach are no lucky find, however small a share those are.
_OFTEN_REACHED = 24
# Each costs a Hessian, and a component of every proposal.
_MOST_MODES = 24
# Shares of the posterior. Below the first a mode is dropped, even allowing for Laplace's error. Above the
# second it could move an interval, and must be found twice.
_NEGLIGIBLE, _SIZEABLE = 1e-5, 0.01
# Each costs a Hessian for every mode.
_MOST_RESTARTS = 2


@dataclass(frozen=True)
class ModeSearch:
    """Where searches ended, with their log densities, and the `modes` among those `ends`.

    `modes` has a component for each, with the centre, covariance and share of Laplace's method, and
    `log_mass` is the log of the density's integral by it. `owners` holds for each end the index of its mode,
    or -1 if it led to none that matters. It `is_dense` if a dense look found modes that few searches or none
    had reached, so that their count says nothing.
    """

    ends: Tensor
    values: Tensor
    modes: Mixture
    owners: Tensor
    log_mass: float
    is_dense: bool = False

    @property
    def best(self) -> Tensor:
        return self.ends[self.values.argmax()]

    @cached_property
    def regions(self) -> Tensor:
        """A number for each mode, shared with those that it runs into, as the stops along a ridge do."""
        gaps = self.modes.centres.unsqueeze(1) - self.modes.centres
        reach = torch.einsum("abi,aij,abj->ab", gaps, self.modes.covariances, gaps)
        touches = gaps.square().sum(-1).square() <= TOUCHING**2 * torch.maximum(reach, reach.T)
        return torch.as_tensor(connected_components(touches.cpu().numpy())[1], device=gaps.device).long()

    @property
    def is_full(self) -> bool:
        """True if there may be more separate modes than are kept."""
        return len(self.regions.unique()) >= _MOST_MODES

    @property
    def sizeable(self) -> Tensor:
        """The numbers of the regions that hold much of the posterior."""
        return (self.regions.bincount(self.modes.shares) > _SIZEABLE).nonzero()[:, 0]

    @property
    def reached(self) -> float:
        """The share of the searches that led to a mode."""
        return float((self.owners >= 0).double().mean())

    @property
    def is_often_reached(self) -> bool:
        return int((self.owners >= 0).sum()) >= _OFTEN_REACHED

    def is_saturated(self, sources: Tensor | None = None) -> bool:
        """Says whether each sizeable region was found twice, which makes another one unlikely (Good 1953).

        Ends with the same number in `sources` are not independent, and count once.
        """
        sources = torch.arange(len(self.ends), device=self.ends.device) if sources is None else sources
        regions = self.regions[self.owners].where(self.owners >= 0, -1)
        return all(len(sources[regions == region].unique()) > 1 for region in self.sizeable)

    def extended(self, density: Density, ends: Tensor, values: Tensor) -> "ModeSearch":
        """Adds the `ends` of more searches."""
        wider = modes_among(density, torch.cat([self.ends, ends]), torch.cat([self.values, values]))
        return replace(wider, is_dense=self.is_dense)


def depth_of(dimensions: int) -> float:
    """Returns how far below the highest mode another can lie, in log density, and still matter.

    It allows for one that is about ten times as wide along every axis, and holds a millionth of the mass.
    """
    return 15 + 2.5 * dimensions


def modes_among(density: Density, ends: Tensor, values: Tensor) -> ModeSearch:
    """Groups the `ends` of searches by mode, and leaves out the modes of negligible mass.

    In a curved valley searches stall at many places, which would pass for as many modes. So where there seem
    to be several, BFGS restarts at each from its true curvature, while that helps.
    """
    search = _grouped(density, ends, values)
    for _ in range(_MOST_RESTARTS):
        modes, owners = search.modes, search.owners
        if len(modes.shares) == 1 and search.reached > MOSTLY_REACHED:
            return search
        tops, heights = bfgs(
            density, modes.centres, GAIN / 30, 20 + 3 * density.dimensions, modes.covariances
        )
        if (heights - density(modes.centres)).max() < GAIN:
            return search
        led = owners >= 0
        ends = tops[owners].where(led.unsqueeze(-1), search.ends)
        search = _grouped(density, ends, heights[owners].where(led, search.values))
    return search


def _grouped(density: Density, ends: Tensor, values: Tensor) -> ModeSearch:
    dimensions, owners = density.dimensions, torch.full_like(values, -1, dtype=torch.long)
    unclaimed = values > values.max() - depth_of(dimensions)
    centres: list[Tensor] = []
    covariances, masses = [], []
    while unclaimed.any() and len(centres) < _MOST_MODES:
        best = values.where(unclaimed, -math.inf).argmax()
        curvatures, axes = curvature(density, ends[best])
        distances = (((ends - ends[best]) @ axes).square() * curvatures).sum(-1)
        # An end that stopped short has a squared distance of twice its fall. It may have half as much again,
        # and two standard deviations more.
        claimed = unclaimed & (distances <= 4 + 3 * (values[best] - values).clamp(max=dimensions))
        claimed[best] = True
        owners[claimed], unclaimed = len(centres), unclaimed & ~claimed
        centres.append(ends[best])
        covariances.append(axes / curvatures @ axes.T)
        masses.append(values[best] - (curvatures / (2 * math.pi)).log().sum() / 2)
    shares = torch.stack(masses).softmax(0)
    kept = shares > _NEGLIGIBLE
    owners = torch.where((owners >= 0) & kept[owners], kept.cumsum(0)[owners] - 1, -1)
    modes = Mixture.of(torch.stack(centres)[kept], torch.stack(covariances)[kept], shares[kept])
    return ModeSearch(ends, values, modes, owners, float(torch.stack(masses).logsumexp(0)))
