"""Several experiments in one posterior: all their blocks, on one set of constants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.inference.parameters import Parameter, ParameterSpace, Values
from dcto_torch.models.blocks.base import View
from dcto_torch.models.compiled import CompiledModel, Posterior
from dcto_torch.models.parameters import Groups, constants, with_ties
from dcto_torch.problem.experiments import constants_of
from dcto_torch.problem.scaling import Scaling


@dataclass(frozen=True, eq=False)
class ExperimentView(View):
    """Takes the joint values to one experiment's own `groups`.

    Of a group that the experiments pool, it takes those at some `places`. The constants pass through physical
    units, from the `joint` scaling to its `own`.
    """

    name: str
    groups: tuple[str, ...]
    places: Mapping[str, Tensor]
    joint: Scaling
    own: Scaling

    def __call__(self, values: Values) -> Values:
        own = {
            name: values[name].index_select(-1, self.places[name])
            if name in self.places
            else values[self.key(name)]
            for name in self.groups
        }
        return own | {"calibration": self.own.scale(self.joint.unscale(own["calibration"]))}

    def key(self, name: str) -> str:
        return f"{self.name}: {name}"


@dataclass(frozen=True, kw_only=True, eq=False)
class JointModel(Posterior):
    """Given the constants the experiments are independent, so their log likelihoods add."""

    models: Mapping[str, CompiledModel]
    views: Mapping[str, ExperimentView]

    @property
    def experiments(self) -> Sequence[tuple[CompiledModel, ExperimentView]]:
        return [(self.models[name], self.views[name]) for name in self.models]

    def drawn(self, sampled: Values) -> Values:
        return sampled | {
            view.key(name): each
            for model, view in self.experiments
            for name, each in model.drawn(view(sampled)).items()
            if name not in view.places
        }

    def report(self, values: Values) -> dict[str, Tensor]:
        first, rest = self.parameters.report(values), dict[str, Tensor]()
        for name, field in self.fields.items():
            first |= field.report(values[f"field/{name}"])
        for model, view in self.experiments:
            own = model.calibration_labels
            rest |= {
                view.key(label): each
                for label, each in model.report(view(values)).items()
                if label not in own
            }
        return {label: first[label] for label in self.calibration_labels} | rest

    def labels_of(self, name: str, own: Sequence[str]) -> list[str]:
        """Returns the joint report's labels for some of one experiment's `own`."""
        return [
            each if each in self.models[name].calibration_labels else self.views[name].key(each)
            for each in own
        ]

    def coordinates_of(self, name: str) -> list[int]:
        """Returns the joint coordinate of each parameter of one experiment alone."""
        own, view, found = self.models[name].parameters, self.views[name], dict[int, int]()
        for group, parameters in own.groups.items():
            key = group if group in view.places else view.key(group)
            places = view.places[group].tolist() if group in view.places else range(len(parameters))
            sampled = [j for j, each in enumerate(self.parameters.groups[key]) if each.prior is not None]
            joint = dict(zip(sampled, self.parameters.places(key), strict=True))
            theirs = [joint[j] for j, each in zip(places, parameters, strict=True) if each.prior is not None]
            found |= dict(zip(own.places(group), theirs, strict=True))
        return [found[j] for j in range(own.dimensions)]


def joined(models: Mapping[str, CompiledModel]) -> JointModel:
    """Joins compiled problems whose constants have the same priors. Parameters of one name become one."""
    spec, device = (
        constants_of({name: each.spec for name, each in models.items()}),
        next(iter(models.values())).device,
    )
    fields = {name: field for model in models.values() for name, field in model.fields.items()}
    _require_same_knots(models)
    groups = constants(spec)
    views = {
        name: _entered(name, model, groups, spec.scaling_of(_constants(model)))
        for name, model in models.items()
    }
    return JointModel(
        spec=spec,
        device=device,
        parameters=ParameterSpace(groups, device, partial(with_ties, spec) if spec.ties else None),
        fields=fields,
        blocks=tuple(
            replace(block, view=views[name]) for name, model in models.items() for block in model.blocks
        ),
        recipe=partial(joined, dict(models)),
        models=dict(models),
        views=views,
    )


def _entered(name: str, model: CompiledModel, groups: Groups, scaling: Scaling) -> ExperimentView:
    """Adds one experiment's parameters to the joint `groups`, and returns its view of them."""
    places: dict[str, Tensor] = {}
    view = ExperimentView(
        name, tuple(model.parameters.groups), places, scaling, model.spec.scaling_of(_constants(model))
    )

    def renamed(each: Parameter) -> Parameter:
        names = {"label": each.label, "block": each.block, "parent": each.parent}
        return replace(each, **{part: own and view.key(own) for part, own in names.items()})  # type: ignore[arg-type]

    for group, parameters in model.parameters.groups.items():
        if group != "calibration" and not any(each.name for each in parameters):
            groups[view.key(group)] = list(map(renamed, parameters))
            continue
        pool = groups.setdefault(group, [])
        known = {each.name for each in pool}
        pool += [renamed(each) for each in parameters if each.name not in known]
        place_of = {each.name: place for place, each in enumerate(pool)}
        places[group] = torch.tensor(
            [place_of[each.name] for each in parameters], dtype=torch.long, device=model.device
        )
    return view


def _constants(model: CompiledModel) -> list[str]:
    return [name for name in model.spec.calibration if name not in model.fields]


def _require_same_knots(models: Mapping[str, CompiledModel]) -> None:
    first: dict[str, str] = {}
    for name, model in models.items():
        for constant, field in model.fields.items():
            if models[other := first.setdefault(constant, name)].fields[constant].labels != field.labels:
                raise InputError(
                    f'"{constant}" varies over other ranges in "{other}" than in "{name}", so its '
                    "lengthscale would mean two things. Give what it varies over the same range in both."
                )
