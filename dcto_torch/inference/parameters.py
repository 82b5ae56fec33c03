"""The map from a sampler's flat vector of coordinates to named parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, Transform, identity_transform

from dcto_torch.problem.priors import Prior

Values = dict[str, Tensor]
"""Parameters on the models' scale, by group. All share their leading axes, which index chains or draws."""


@dataclass(frozen=True)
class Parameter:
    """One number: `offset` + `scale` × a value from `prior`. With no prior it is fixed at `offset`.

    A parameter with a `label` is shown to the user, after `report` has put it in physical units. One with a
    `block` matters to that part of the likelihood alone. Experiments share the parameters of one `name`.
    In a hierarchical prior it is multiplied by the parameter labelled `parent`, raised to the `power`.
    """

    prior: Prior | None = None
    offset: float = 0.0
    scale: float = 1.0
    label: str | None = None
    report: Transform = field(default_factory=lambda: identity_transform)
    block: str | None = None
    name: str | None = None
    parent: str | None = None
    power: float = 1.0

    @property
    def to_reported(self) -> Transform:
        """The transform from a value of the `prior` to what the user sees."""
        return ComposeTransform([AffineTransform(self.offset, self.scale), self.report])


Coupling = Callable[[Values], tuple[Values, Tensor]]
"""Takes independently drawn values to those that are meant, and gives what that adds to the log prior."""


class ParameterSpace:
    """Groups of parameters. Those that share a prior object are transformed in one call."""

    def __init__(
        self,
        groups: Mapping[str, Sequence[Parameter]],
        device: torch.device,
        coupling: Coupling | None = None,
    ) -> None:
        self._coupling = coupling
        self.groups = {name: list(parameters) for name, parameters in groups.items()}
        parameters = [parameter for group in self.groups.values() for parameter in group]
        by_prior: dict[Prior, list[int]] = {}
        for place, parameter in enumerate(parameters):
            if parameter.prior is not None:
                by_prior.setdefault(parameter.prior, []).append(place)
        self._priors = list(by_prior)
        self._counts = [len(places) for places in by_prior.values()]
        self._order = [place for places in by_prior.values() for place in places]
        self._places = torch.tensor(self._order, dtype=torch.long, device=device)
        self._offsets = torch.tensor(
            [parameter.offset for parameter in parameters], dtype=torch.float64, device=device
        )
        self._scales = self._offsets.new_tensor([parameters[place].scale for place in self._order])
        self.dimensions = len(self._order)
        labels = [parameter.label for parameter in parameters]
        children = {place: each for place, each in enumerate(parameters) if each.parent is not None}
        self._children = self._places.new_tensor(list(children))
        self._parents = self._places.new_tensor([labels.index(each.parent) for each in children.values()])
        self._powers = self._offsets.new_tensor([each.power for each in children.values()])

    def unpack(self, coordinates: Tensor) -> tuple[Values, Tensor]:
        """Returns the parameters at `... x dimensions` coordinates, and their unnormalised log prior."""
        flat = self._offsets.expand(*coordinates.shape[:-1], -1)
        if self._priors:
            pieces = zip(self._priors, coordinates.split(self._counts, dim=-1), strict=True)
            sampled = torch.cat([prior.value(piece) for prior, piece in pieces], dim=-1)
            flat = flat.index_add(-1, self._places, sampled * self._scales)
        if len(self._children):
            factors = flat.index_select(-1, self._parents) ** self._powers
            flat = flat * torch.ones_like(flat).index_copy(-1, self._children, factors)
        parts = flat.split([len(group) for group in self.groups.values()], dim=-1)
        values, log_prior = dict(zip(self.groups, parts, strict=True)), self.log_prior(coordinates)
        if self._coupling is None:
            return values, log_prior
        values, log_weight = self._coupling(values)
        return values, log_prior + log_weight

    def log_prior(self, coordinates: Tensor, mask: Tensor | None = None) -> Tensor:
        """Returns the log prior of all the coordinates, or of those in `mask`, before any coupling."""
        terms = self.log_priors(coordinates)
        return (terms if mask is None else terms[..., mask]).sum(-1)

    def log_priors(self, coordinates: Tensor) -> Tensor:
        """Returns the log prior of each coordinate."""
        terms = coordinates.square() / -2
        if any(prior.correction for prior in self._priors):
            pieces = zip(self._priors, coordinates.split(self._counts, dim=-1), strict=True)
            terms = terms + torch.cat(
                [p.correction(u) if p.correction else torch.zeros_like(u) for p, u in pieces], -1
            )
        return terms

    @property
    def sampled(self) -> list[Parameter]:
        """The parameter of each coordinate."""
        every = [parameter for group in self.groups.values() for parameter in group]
        return [every[place] for place in self._order]

    def places(self, group: str) -> list[int]:
        """Returns the coordinates of a group's sampled parameters, in the group's order."""
        owners = [name for name, parameters in self.groups.items() for _ in parameters]
        return sorted(
            (j for j, place in enumerate(self._order) if owners[place] == group), key=self._order.__getitem__
        )

    def mask(self, group: str) -> Tensor:
        """Marks the coordinates that belong to `group`."""
        owners = [name for name, parameters in self.groups.items() for _ in parameters]
        return torch.tensor(
            [owners[p] == group for p in self._order], dtype=torch.bool, device=self._places.device
        )

    def labels(self, mask: Tensor) -> list[str]:
        """Returns the labels of the coordinates in `mask`, in their order."""
        return [str(each.label) for each, is_in in zip(self.sampled, mask.tolist(), strict=True) if is_in]

    def report(self, values: Values) -> dict[str, Tensor]:
        """Returns the labelled parameters, in physical units."""
        return {
            parameter.label: parameter.report(values[name][..., index])
            for name, group in self.groups.items()
            for index, parameter in enumerate(group)
            if parameter.label is not None
        }


def select(values: Values, index: Tensor | slice) -> Values:
    """Returns some of the draws."""
    return {name: tensor[index] for name, tensor in values.items()}


def count_of(values: Values) -> int:
    return len(next(iter(values.values())))
