"""An emulator of local GPs: accurate where the posterior lies, and honestly uncertain elsewhere.

One stationary GP cannot be both, because the far runs set its lengthscales and its variance. So each mode of
the posterior has a GP of the runs near it, which gives way, with distance in θ_c, to one of the whole ranges.
Their weights are a smooth partition of unity.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from dcto_torch.gp.algebra import product
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Located
from dcto_torch.models.emulator.patch import Patch
from dcto_torch.models.emulator.training import LeftOut
from dcto_torch.problem.specification import Specification

# This share of the variance is added as independent from point to point. Precise measurements would otherwise
# lean on the finest pattern in the errors, which the runs have not taught, and be sure of a wrong θ_c.
_INDEPENDENT_SHARE = 0.25
NOISY_SHARE = 0.6
"""An emulator whose nugget makes more than this of its leave-one-out variance is limited by scatter."""


@dataclass(frozen=True)
class Gate:
    """A weight that fades out as |(θ_c - `centre`) `whitening`| goes from `inner` to `outer`."""

    centre: Tensor
    whitening: Tensor
    inner: Tensor
    outer: Tensor

    def squares(self, constants: Tensor) -> Tensor:
        return ((constants - self.centre) @ self.whitening).square().sum(-1)

    def opening(self, squares: Tensor) -> Tensor:
        share = ((self.outer**2 - squares) / (self.outer**2 - self.inner**2)).clamp(0, 1)
        return share**3 * (10 - share * (15 - 6 * share))


@dataclass(frozen=True)
class _Blended(Located):
    """Holds, by the index of each patch that counts at the points, its weights and its own `Located`."""

    parts: dict[int, tuple[Tensor, Located]] | None = None


@dataclass(frozen=True)
class Blend:
    """A `Source`: a weighted sum of independent `patches`. All but the first have one of the `gates`."""

    patches: Sequence[Patch]
    gates: Sequence[Gate]

    @property
    def nugget(self) -> Tensor:
        return self.patches[0].nugget

    def weights(self, points: Points) -> dict[int, Tensor]:
        """Returns each patch's weights, `... x 1 x (p or 1)`, by its index."""
        if not self.gates:
            return {0: self.nugget.new_ones(1, 1)}
        size = points.dimensions
        constants = points.columns(slice(size - len(self.gates[0].centre), size)).unsqueeze(-3)
        squares = [gate.squares(constants) for gate in self.gates]
        opened = torch.stack([gate.opening(each) for gate, each in zip(self.gates, squares, strict=True)])
        rest = product(1 - opened, 0)
        # Where gates overlap, the nearer has much the greater weight.
        votes = opened * (torch.stack(squares) + constants.shape[-1]).pow(-3)
        shares = [rest, *(votes / (votes.sum(0) + 1e-100) * (1 - rest))]
        # A patch with no weight adds nothing, and near a mode that is all but one. A traced graph must hold
        # at other points too, so it keeps them all.
        is_traced = get_proxy_mode() is not None
        return {place: share for place, share in enumerate(shares) if is_traced or share.any()}

    def mean(self, points: Points) -> Tensor:
        return self._sum([patch.mean for patch in self.patches], points)

    def locate(self, points: Points) -> Located:
        parts = {j: (share, self.patches[j].locate(points)) for j, share in self.weights(points).items()}
        return _Blended(points, _total([share * at.mean for share, at in parts.values()]), parts=parts)

    def covariance(self, a: Located, b: Located) -> Tensor:
        first, second = _parts(a), _parts(b)
        terms = [
            (share.unsqueeze(-1) * second[j][0].unsqueeze(-2)) * self.patches[j].covariance(at, second[j][1])
            for j, (share, at) in first.items()
            if j in second
        ]
        total = _total(terms) if terms else self.nugget.new_zeros(1, 1, 1)
        if a is not b:
            return total
        total = total.expand(*total.shape[:-2], a.points.count, a.points.count)
        return total + torch.diag_embed(_INDEPENDENT_SHARE * total.diagonal(dim1=-2, dim2=-1))

    def variance(self, a: Located) -> Tensor:
        terms = [share.square() * self.patches[j].variance(at) for j, (share, at) in _parts(a).items()]
        return (1 + _INDEPENDENT_SHARE) * _total(terms)

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        return partial(self._sum, [patch.draw(draws, generator, support) for patch in self.patches])

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        # The only other path that a source is asked to shift is its own mean.
        paths = list(path.args[0] if isinstance(path, partial) else (each.mean for each in self.patches))
        for j, (share, own) in _parts(at).items():
            paths[j] = self.patches[j].shift(paths[j], own, share * weights)
        return partial(self._sum, paths)

    def remembering(self, sites: Tensor) -> "Blend":
        return Blend([patch.remembering(sites) for patch in self.patches], self.gates)

    def _sum(self, paths: Sequence[SamplePath], points: Points) -> Tensor:
        return _total([share * paths[j](points) for j, share in self.weights(points).items()])


@dataclass(frozen=True)
class FocusedEmulator:
    """A `SimulatorModel` whose `source` blends local GPs with a global one."""

    spec: Specification
    source: Blend
    variance_limits: Tensor | None = None

    gp_emulator: ClassVar[None] = None
    scatter: ClassVar[None] = None
    basis: ClassVar[None] = None

    @property
    def run_count(self) -> int:
        return max(len(patch.rows) for patch in self.source.patches)

    @property
    def description(self) -> str:
        count, local = len(self.source.patches[0].runs.settings), len(self.source.gates)
        return f"an emulator of {count:,} runs" + ", focused on the posterior" * (local > 0)

    @property
    def approximations(self) -> list[str]:
        return []

    def footprint(self, points: int, covariance: bool = True) -> int:
        # Points that differ only along the axes are one point to a patch.
        apart = points if set(self.spec.sites) - set(self.spec.axes) else 1
        return len(self.spec.outputs) * (self.run_count * apart + points)

    def left_out(self) -> LeftOut:
        """Cross-validates only the runs on which the answer rests, each by its heaviest patch."""
        spec, patches, runs = self.spec, self.source.patches, self.source.patches[0].runs
        assert spec.runs is not None
        errors, variances = runs.values.new_full((2, *runs.values.shape), math.nan)
        for place, patch in enumerate(patches):
            if place or len(patches) == 1:
                own = self.owners[patch.rows] == place
                errors[:, patch.rows[own]], variances[:, patch.rows[own]] = (
                    each[:, own] for each in patch.gp.left_out()
                )
        kept = errors[0, runs.run_of_row, runs.node_of_row].isfinite()
        cells = slice(None), runs.run_of_row[kept], runs.node_of_row[kept]
        return LeftOut(spec.runs[kept.cpu().numpy()], errors[cells], variances[cells])

    @property
    def is_noisy(self) -> bool:
        """True if most of the error near the posterior is scatter, which a run nearby does not share."""
        general, sharpest = (self.source.patches[j].gp for j in (0, min(len(self.source.gates), 1)))
        wide, near = (
            gp.correlation.nugget * gp.root.square().sum(-2).mean(-1) > NOISY_SHARE
            for gp in (general, sharpest)
        )
        # A few runs can be threaded exactly by chance, but then they predict each other no better.
        far, close = (gp.left_out()[0].abs().mean((-2, -1)) for gp in (general, sharpest))
        return bool((near | (wide & (close > far / 3))).any())

    @cached_property
    def owners(self) -> Tensor:
        """The patch with the most weight at each run."""
        settings = self.source.patches[0].runs.settings
        return self.owners_at(Points.of(settings)).expand(len(settings))

    def owners_at(self, points: Points) -> Tensor:
        weights = self.source.weights(points)
        places = torch.tensor(list(weights), device=self.source.nugget.device)
        return places[torch.stack(list(weights.values())).argmax(0).squeeze(-2)]


def _parts(at: Located) -> dict[int, tuple[Tensor, Located]]:
    assert isinstance(at, _Blended) and at.parts is not None
    return at.parts


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
