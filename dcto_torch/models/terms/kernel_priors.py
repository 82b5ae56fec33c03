"""The hyperparameters of a user's kernel. Those with a registered prior are sampled."""

import copy
import math
from collections.abc import Iterable, Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.distributions import Distribution, constraints

from dcto_torch.errors import InputError
from dcto_torch.gp.kernels import VARIANCE
from dcto_torch.gp.modules import constraint_of, hyperparameters_of
from dcto_torch.gp.registered import registered_priors
from dcto_torch.inference.parameters import Parameter
from dcto_torch.problem import priors


class _Component(Distribution):
    """One of the independent numbers that a `prior` describes."""

    def __init__(self, prior: Distribution, shape: torch.Size, index: int) -> None:
        super().__init__(validate_args=False)
        self.prior = prior
        self.places = torch.arange(prior.batch_shape.numel(), device="cpu").reshape(prior.batch_shape)
        self.place = int(self.places.expand(shape).flatten()[index])
        with torch.random.fork_rng(devices=[]):
            self.others = prior.sample().double().flatten()

    @property
    def support(self) -> constraints.Constraint:
        allowed = self.prior.support
        ends = [
            getattr(allowed, name, end)
            for name, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        ]
        low, high = (
            float((end + torch.zeros_like(self.others).view_as(self.places)).flatten()[self.place])
            for end in ends
        )
        return constraints.interval(low, high)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.prior.sample(torch.Size(sample_shape)).reshape(*sample_shape, -1)[..., self.place]

    def log_prob(self, value: Tensor) -> Tensor:
        whole = torch.where(self.places.flatten() == self.place, value.unsqueeze(-1), self.others)
        return self.prior.log_prob(whole.reshape(*value.shape, *self.places.shape)).reshape(whole.shape)[
            ..., self.place
        ]


def sampled_hyperparameters(
    kernel: Kernel, owner: str, outputs: Sequence[str], inputs: Sequence[str]
) -> dict[str, list[Parameter]]:
    """Returns parameters by raw name, with each number of each output in turn. The `kernel` has a batch of
    outputs.

    Its `owner` is "discrepancy" or "emulator".
    """
    values, groups = hyperparameters_of(kernel), {}
    for found in registered_priors(kernel):
        name, shape = found.parameter, values[found.parameter].shape[1:]
        title, prior = title_of(name, values), copy.deepcopy(found.prior).to("cpu")
        constraint = constraint_of(kernel, name)
        is_own = found.is_direct and name not in groups and prior.event_shape.numel() == 1
        probe = values[name].cpu()
        if not is_own or not torch.equal(prior.transform(probe), probe):
            raise InputError(
                f"The {owner}'s kernel has a prior that cannot be sampled, on {title}. Give each "
                "hyperparameter at most one prior, of the hyperparameter itself, of one number or of a "
                "batch, and not of a vector."
            )
        ends = (
            (-math.inf, math.inf) if constraint is None else (constraint.lower_bound, constraint.upper_bound)
        )
        lows, highs = ((end + torch.zeros_like(values[name][0])).flatten().tolist() for end in ends)
        is_scalar = prior.batch_shape.numel() == 1
        each = [
            priors.from_distribution(prior if is_scalar else _Component(prior, shape, index), within)
            for index, within in enumerate(zip(lows, highs, strict=True))
        ]
        parts = [f", {part}" for part in _parts(kernel, name, len(each), inputs)] if len(each) > 1 else [""]
        groups[name] = [
            Parameter(one, label=f"{owner}_{title}[{output}{part}]")
            for output in outputs
            for one, part in zip(each, parts, strict=True)
        ]
    return groups


def title_of(name: str, names: Iterable[str]) -> str:
    """Turns a raw name into, say, period_length.

    Where several parts of a kernel have one, they are numbered.
    """
    last = name.rpartition(".")[2]
    alike = [other for other in names if other.rpartition(".")[2] == last and other != VARIANCE]
    return last.removeprefix("raw_") + f"_{alike.index(name) + 1}" * (len(alike) > 1)


def _parts(kernel: Kernel, name: str, count: int, sites: Sequence[str]) -> Sequence[str]:
    """Returns the inputs that a hyperparameter's numbers belong to, or else their places."""
    owner = kernel.get_submodule(name.rpartition(".")[0])
    active = getattr(owner, "active_dims", None)
    inputs = sites if active is None else [sites[index] for index in active.tolist()]
    return (
        inputs
        if count == len(inputs) == getattr(owner, "ard_num_dims", None)
        else list(map(str, range(count)))
    )
