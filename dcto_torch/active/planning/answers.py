"""What a plan is to pin down: the constants, some predictions, a design or a probability of failure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from dcto_torch.active.planning.outlook import Batch, Experiment, OfDraws, Outlook
from dcto_torch.design.parts import Parts
from dcto_torch.design.reliability.failures import FailingParts
from dcto_torch.design.reliability.service import PartsInService
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.goals import Extreme, Limit

# Each number of an answer is a column of every candidate's covariances, so a few stand for more.
_MOST_NUMBERS, _MOST_SETTINGS, _RIVALS, _PARTS = 96, 12, 8, 32
# On the standardised scale. A smaller variance is only rounding.
_CERTAIN = 1e-16
# The share of a sample of parts that counts as on the limit, at the least.
_NEAREST = 0.02


class Felt(NamedTuple):
    """How an answer feels reality: its `slopes`, `numbers x outputs x sites`, at unit-scaled `sites`."""

    experiment: Experiment
    sites: Tensor
    slopes: Tensor


@dataclass(frozen=True)
class Answer:
    """A few numbers, by their `means` for given parameters, `draws x numbers`, and what is `felt` beside.

    `weights` takes their means and variances to what each unit of variance counts. They count one in all if
    the answer hangs on them.
    """

    means: OfDraws
    weights: Callable[[Tensor, Tensor], Tensor]
    felt: Felt | None = None


def of_constants(outlook: Outlook, names: Sequence[str]) -> Answer:
    """Each of the named constants counts alike. One that varies is judged at a few settings."""
    posterior = outlook.posterior
    plain = [name for name in posterior.spec.calibration if name not in posterior.fields]
    columns = [plain.index(name) for name in names if name in plain]
    varying = {
        name: next(e for e in outlook.experiments.values() if name in e.compiled.fields)
        for name in names
        if name not in plain
    }
    owners = [
        *range(len(columns)),
        *(len(columns) + j for j in range(len(varying)) for _ in range(_MOST_SETTINGS)),
    ]

    def means(batch: Batch) -> Tensor:
        found = [batch.values["calibration"][:, columns]]
        for name, experiment in varying.items():
            spec, model = experiment.spec, experiment.compiled
            sites = (
                spec.scaling_of(spec.sites).scale(spec.sample(spec.sites)[:_MOST_SETTINGS]).to(model.device)
            )
            found.append(model.fields[name](Points.of(sites), batch.values[f"field/{name}"]).squeeze(-1))
        return torch.cat(found, -1)

    return Answer(means, lambda _, variances: _alike(variances, owners))


def of_predictions(experiment: Experiment, settings: pd.DataFrame) -> Answer:
    """Each output counts alike, by its average variance over the `settings`."""
    spec, outputs = experiment.spec, len(experiment.spec.outputs)
    settings = settings.iloc[_spread(len(settings), max(_MOST_NUMBERS // outputs, 2))]
    sites = spec.input_tensor(settings, spec.sites, experiment.compiled.device)
    slopes = identity_like(sites.new_zeros(outputs * len(sites))).unflatten(-1, (outputs, -1))
    owners = [k for k in range(outputs) for _ in sites]
    return Answer(
        lambda batch: batch.conditional(experiment).expectation(smooth=True)(Points.of(sites)).flatten(1),
        lambda _, variances: _alike(variances, owners),
        Felt(experiment, sites, slopes),
    )


def of_design(
    outlook: Outlook, experiment: Experiment, asked: DesignSpecification, designs: pd.DataFrame
) -> Answer:
    """The numbers that decide between the first of the `designs` and the others, which may be the best.

    For a push they are the differences from it, and count while their signs are in doubt. For a target they
    are its values. For a limit it is the worst value, which counts while that sets the margin.
    """
    spec, few = experiment.spec, outlook.few.conditional(experiment)
    space = asked.space(spec, experiment.compiled.device)
    designs = designs[list(spec.design)].drop_duplicates()
    built = space.at.new_tensor(designs.iloc[_spread(len(designs), 1 + _RIVALS)].to_numpy(float))

    def outcomes(conditional: Conditional) -> Tensor:
        count = count_of(conditional.values)
        found = Parts(space, conditional, conditional.expectation(smooth=True), count).outcomes(
            built.unsqueeze(1)
        )
        return found.expand(-1, count, -1, -1).transpose(0, 1)

    seen, picks, owners, quantities = outcomes(few), list[Tensor](), list[int](), space.quantities
    for place, (name, goal) in enumerate(asked.goals):
        stretch, row = quantities.settings_of(goal), quantities.row_of(name, goal)
        settings = [stretch[j] for j in _spread(len(stretch), _MOST_SETTINGS)]
        if isinstance(goal, Limit):
            settings = [
                stretch[int((goal.sign * quantities.within(seen[:, 0, row], goal)).nanmean(0).argmax())]
            ]
        own = seen.new_zeros(len(built) if isinstance(goal, Extreme) else len(settings), *seen.shape[1:])
        if isinstance(goal, Extreme):
            own[:, :, row, settings] = (
                identity_like(own[:, :, 0, 0]) - identity_like(own[:, :, 0, 0])[0]
            ).unsqueeze(-1) / len(settings)
        else:
            own[range(len(settings)), 0, row, settings] = 1
        picks, owners = [*picks, own], owners + [place] * len(own)
    every = torch.cat(picks)

    def weights(means: Tensor, variances: Tensor) -> Tensor:
        sds, matters = variances.clamp(min=_CERTAIN).sqrt(), torch.ones_like(means)
        for j, (name, goal) in enumerate(asked.goals[place] for place in owners):
            if isinstance(goal, Limit):
                room = goal.sign * (spec.physical_scale(name).scale(goal.limit) - means[j]) / sds[j]
                matters[j] = torch.exp(
                    -(room - ndtri(room.new_tensor(goal.probability))).clamp(min=0).square() / 2
                )
            elif isinstance(goal, Extreme):
                matters[j] = 4 * ndtr(means[j] / sds[j]) * ndtr(-means[j] / sds[j])
        return matters * _alike(variances, owners) * len(asked.goals)

    used = every.abs().sum((0, 2)) > 0
    sites = Points((space.settings_at(built), built.unsqueeze(1))).dense()[used]
    names = [*quantities.names, *(quantities.names[tail.quantity] for tail in quantities.tails)]
    scaled = spec.scaling_of(spec.sites).scale(sites)
    constants = few.compiled.response(few.values).calibration_at(Points.of(scaled)).mean(0)
    inputs = Points((sites, spec.scaling_of(spec.calibration).unscale(constants))).dense()
    slopes = torch.einsum(
        "qsr,rks->qks",
        every.transpose(2, 3)[:, used],
        torch.stack([_slopes(few, name, inputs) for name in names]),
    )
    return Answer(
        lambda batch: outcomes(batch.conditional(experiment)).flatten(1) @ every.flatten(1).T,
        weights,
        Felt(experiment, scaled, slopes),
    )


def of_failure(
    outlook: Outlook, experiment: Experiment, failures: FailingParts, generator: torch.Generator
) -> Answer:
    """The average margin of the parts that lie on the limit. The probability moves with it."""
    spec, guides, sample = experiment.spec, failures.guides, failures.sample
    excesses = guides.excesses(sample.normals).nan_to_num(1e6, 1e6, -1e6)
    (means, broken), variances = excesses.mean(1).max(-1), excesses.amax(-1).var(1, correction=0)
    widths = variances.maximum(means.square().quantile(_NEAREST)).clamp(min=_CERTAIN)
    picked = torch.multinomial(
        (sample.weights.log() - means.square() / widths / 2).softmax(0), _PARTS, True, generator=generator
    )
    normals, broken, few = sample.normals[picked], broken[picked], outlook.few.conditional(experiment)

    def margins(batch: Batch) -> Tensor:
        own = PartsInService.expected(failures.service, batch.conditional(experiment)).excesses(normals)
        return own.take_along_dim(broken[:, None, None], -1).nanmean(0)

    inputs = guides.inputs_at_worst(normals).median(1).values
    by_limit = torch.stack(
        [limit.sign * _slopes(few, name, inputs) for name, limit in failures.service.limits]
    )
    slopes = by_limit.take_along_dim(broken[None, None], 0) / _PARTS
    sites = spec.scaling_of(spec.sites).scale(inputs[:, : len(spec.sites)])
    return Answer(margins, lambda _, variances: _alike(variances, [0]), Felt(experiment, sites, slopes))


def _slopes(conditional: Conditional, name: str, inputs: Tensor) -> Tensor:
    """Returns a standardised quantity's slopes, `outputs x points`, at physical `inputs`."""
    spec = conditional.compiled.spec
    sites = Points.of(spec.scaling_of(spec.sites).scale(inputs[:, : len(spec.sites)]))
    values = conditional.expectation(smooth=True)(sites).nanmean(0).expand(-1, len(inputs)).clone()
    with torch.enable_grad():
        physical = spec.output_scaling.unscale(values.requires_grad_().T)
        columns = dict(
            zip(spec.inputs + spec.outputs, torch.cat([inputs, physical], -1).unbind(-1), strict=True)
        )
        total = (
            spec.physical_scale(name)
            .scale(spec.derived[name](columns) if name in spec.derived else columns[name])
            .sum()
        )
        return torch.autograd.grad(total, values)[0].nan_to_num(0.0, 0.0, 0.0)


def _alike(variances: Tensor, owners: list[int]) -> Tensor:
    """Returns weights that give each owner of some of the `variances` one share, unless it is certain."""
    places = variances.new_tensor(owners).long()
    totals = torch.zeros_like(variances).index_add(0, places, variances)
    return torch.where(totals[places] > _CERTAIN, 1 / totals[places] / (totals > _CERTAIN).sum(), 0.0)


def _spread(count: int, most: int) -> list[int]:
    """Returns up to the `most` of so many places, evenly from the first to the last."""
    return sorted({round(j * (count - 1) / (most - 1)) for j in range(most)})
