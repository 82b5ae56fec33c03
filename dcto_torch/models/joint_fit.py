"""The draws of a joint posterior as each experiment sees them, and each experiment's posterior alone."""

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.inference.draws import Draws
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.inference.settings import Settings
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit, PosteriorSample, Saved
from dcto_torch.models.joint import JointModel, joined
from dcto_torch.models.terms.borrowed import LENT, squared_shares

# An experiment's own posterior is only compared with others, for which its centre and width will do.
_ALONE_ESS, _ALONE_DRAWS, _LARGEST_R_HAT = 100, 200, 1.1
# Joint draws from which its search for modes starts, so that it cannot miss the one that they lie in.
_HINTS = 4


def part_of(whole: PosteriorSample, name: str) -> Fit:
    """Returns one experiment's model, with the joint draws."""
    joint = whole.compiled
    assert isinstance(joint, JointModel)
    model, view, places = joint.models[name], joint.views[name], joint.coordinates_of(name)
    lent = {LENT: _lent_size(whole)} if LENT in model.parameters.groups else {}

    def own(values: Values) -> Values:
        return view(values) | {group: size.expand(count_of(values), 1) for group, size in lent.items()}

    values = own(whole.values)
    labels = list(model.report(select(values, slice(1))))
    draws = whole.draws.of_columns(dict(zip(joint.labels_of(name, labels), labels, strict=True)))
    return Fit(
        model,
        whole.settings,
        values,
        whole.coordinates[:, places],
        whole.chains,
        convergence=whole.convergence and draws.convergence,
        estimate=None if whole.estimate is None else whole.estimate[places],
        sampler=whole.sampler,
        caveat=whole.caveat,
        saved=Saved(draws, None if whole.estimate is None else own(whole.central())),
        shared_with=tuple(other for other in joint.models if other != name),
        whole=whole,
    )


def _lent_size(whole: PosteriorSample) -> Tensor:
    """Returns the root mean square of the relative bias, over all the outputs that show one."""
    values = whole.evenly(min(whole.count, PREDICTION_DRAWS))
    shares = [
        squared_shares(model.spec, model.biases, view(values), model.response(view(values)))
        for model, view in whole.compiled.experiments
        if model.spec.lending
    ]
    return torch.cat(shares, -1).mean().sqrt()


def refitted(fit: Fit, compiled: CompiledModel, settings: Settings) -> Fit:
    """Samples with another model in the place of the `fit`'s, beside any experiments that it shares with."""
    if not isinstance(joint := fit.joint.compiled, JointModel):
        return Fit.sampled(compiled, settings)
    (name,) = set(joint.models) - set(fit.shared_with)
    return part_of(PosteriorSample.sampled(joined({**joint.models, name: compiled}), settings), name)


def joint_hint(joint: JointModel, hints: dict[str, Tensor | None]) -> Tensor | None:
    """Returns starting points for the joint posterior, from those of single experiments."""
    rows = []
    for name, hint in hints.items():
        for own in () if hint is None else hint:
            rows.append(own.new_zeros(joint.parameters.dimensions))
            rows[-1][joint.coordinates_of(name)] = own
    return torch.stack(rows) if rows else None


def posteriors_alone(whole: PosteriorSample) -> dict[str, Draws | None]:
    """Samples each measured experiment that shares a constant, on its own measurements alone.

    They are None if the sampler did not settle.
    """
    joint = whole.compiled
    assert isinstance(joint, JointModel)
    free = {
        name: {v.name for v in model.spec.select(model.spec.calibration) if v.low < v.high}
        for name, model in joint.models.items()
        if model.measured
    }
    settings = Settings("modular", whole.settings.seed, _ALONE_ESS, joint.device, {"max_draws": _ALONE_DRAWS})
    alone: dict[str, Draws | None] = {}
    for name in (name for name in free if any(free[name] & free[other] for other in free if other != name)):
        clock.stage(f"calibrating {name} alone")
        hint = whole.coordinates[:: max(whole.count // _HINTS, 1), joint.coordinates_of(name)]
        fit = Fit.sampled(joint.models[name], settings, hint)
        is_settled = (
            fit.caveat not in (clock.TIME, clock.INTERRUPT)
            and not (fit.draws.convergence.r_hat > _LARGEST_R_HAT).any()
        )
        labels = joint.models[name].calibration_labels
        alone[name] = fit.draws.of_columns({each: each for each in labels}) if is_settled else None
    return alone
