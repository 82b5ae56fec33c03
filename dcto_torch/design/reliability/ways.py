"""Describes how parts fail: the likeliest failure, and the inputs that set failures apart."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from dcto_torch.design.reliability.failures import FailingParts, are_broken
from dcto_torch.problem.signals import RECORD

# The design points of single functions are tried at these multiples, since the mean function fails elsewhere.
_MULTIPLES = (0.0, 1.01, 1.1, 1.3, 1.6)
# Parts of the sample are tried too, since an input that has no slope may matter.
_SAMPLED, _MOST_STEPS = 4_096, 40
# Of the margin's slope: a search that ends so near to the limit has reached it.
_NEAR = 1e-3


def failure_point(failures: FailingParts, failing: Tensor) -> dict[str, float]:
    """Returns the inputs of the likeliest part that fails on the average function: its design point.

    If that function has none, it is the likeliest of the sample, by the share of functions that are
    `failing`.
    """
    guides, spec, normals = failures.guides, failures.service.spec, failures.sample.normals

    def excess(points: Tensor) -> Tensor:
        return guides.excesses(points).mean(1).amax(-1)

    starts = torch.cat(
        [normals[:_SAMPLED], *(multiple * failures.regions.centres for multiple in _MULTIPLES)]
    )
    if len(starts := starts[are_broken(excess(starts))]):
        point = _nearest(excess, starts[starts.norm(dim=-1).argmin()])
    else:
        point = normals[(failing.log() - normals.square().sum(-1) / 2).argmax()]
    inputs = dict(
        zip(spec.inputs, guides.inputs_at_worst(point[None])[0].median(0).values.tolist(), strict=True)
    )
    return {name: inputs[name] for name in (*spec.sites, *spec.per_group) if name != RECORD}


def input_shares(failures: FailingParts, failing: Tensor) -> dict[str, float]:
    """Returns each source's share of how far failures lie from the usual part, in standard normal units.

    That is the square of its mean among them, and any variance that it gains by failing on both sides. For a
    linear margin it is the square of its direction cosine, the importance factor of FORM.
    """
    normals, weights = failures.sample
    # Where most parts fail, the same direction shows in those that do not.
    weights = weights * (failing if weights @ failing < 0.5 else 1 - failing)
    means, squares = (weights @ each / weights.sum() for each in (normals, normals.square()))
    # Two standard errors of a variance, which so many parts would show by chance.
    chance = 2 * (2 * weights.square().sum()).sqrt() / weights.sum()
    sizes = Counter[str]()
    for source, size in zip(
        failures.guides.sources,
        means.square().maximum(squares - 1 - chance).nan_to_num(0.0).tolist(),
        strict=True,
    ):
        sizes.update({source: size} if source else {})
    return {source: size / (sizes.total() or 1.0) for source, size in sizes.most_common()}


def _nearest(excess: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Moves a failing `start` to the failing point nearest to the origin, if there is a slope to follow."""

    def slope(point: np.ndarray) -> np.ndarray:
        with torch.enable_grad():
            value = excess((at := start.new_tensor(point).requires_grad_())[None]).sum()
            found = (
                torch.autograd.grad(value, at, materialize_grads=True)[0]
                if value.requires_grad
                else 0 * start
            )
        return found.nan_to_num(0.0, 0.0, 0.0).cpu().numpy()

    first = start.cpu().numpy()
    if not first.any() or not (size := np.linalg.norm(slope(first))):
        return start

    def margin(point: np.ndarray) -> float:
        return float(excess(start.new_tensor(point)[None]).nan_to_num(1.0)) / size

    def moved(origin: np.ndarray) -> np.ndarray:
        limit = {"type": "ineq", "fun": margin, "jac": lambda point: slope(point) / size}
        return minimize(
            lambda u: ((u - origin) @ (u - origin) / 2, u - origin),
            first,
            jac=True,
            method="SLSQP",
            constraints=limit,
            options={"maxiter": _MOST_STEPS},
        ).x

    # If the inputs without a slope cannot go to their middles, they stay as they are.
    ends = map(moved, (0 * first, np.where(slope(first), 0, first)))
    return start.new_tensor(next((u for u in ends if margin(u) > -_NEAR and u @ u < first @ first), first))
