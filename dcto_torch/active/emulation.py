"""Gets a problem ready to fit: makes any runs, fits its emulator, and compiles it."""

from dataclasses import dataclass, replace

from torch import Tensor

from dcto_torch import clock
from dcto_torch.active.expensive import opened
from dcto_torch.active.focus.pilot import Pilot
from dcto_torch.active.focus.purpose import Purpose
from dcto_torch.active.focus.refocusing import focused_if_better
from dcto_torch.active.focus.spending import Spending
from dcto_torch.active.focus.uncertain_region import final_model
from dcto_torch.active.waves import waves_for
from dcto_torch.inference.settings import Settings
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.emulator.input_scales import with_chosen_scales
from dcto_torch.problem.specification import Specification

# Of a time budget. The rest is for sampling.
_EMULATOR_SHARE = 0.4


@dataclass(frozen=True)
class Prepared:
    """A model, any coordinates from which to search its posterior, and how any budget of runs went.

    It `is_hurried` if the clock cut the emulator's fit short.
    """

    compiled: CompiledModel
    hint: Tensor | None = None
    spending: Spending | None = None
    is_hurried: bool = False


def prepared(spec: Specification, settings: Settings, purpose: Purpose | None = None) -> Prepared:
    """Makes any runs, fits the emulator, and compiles. The runs always follow the modular posterior."""
    if spec.expensive is None:
        return _from_table(spec, settings, _may_focus(spec, settings))
    return after_waves(
        *waves_for(spec, settings.device, purpose).spend(*opened(spec, settings.seed)), settings
    )


def after_waves(pilot: Pilot, spending: Spending, settings: Settings) -> Prepared:
    """Keeps the focused emulator that placed the runs, or fits the one that was asked for to them."""
    if _may_focus(pilot.compiled.spec, settings):
        return Prepared(*final_model(pilot), spending)
    ready = _from_table(pilot.compiled.spec, settings, may_focus=False)
    return replace(ready, hint=_peaks_for(ready.compiled, pilot), spending=spending)


def _may_focus(spec: Specification, settings: Settings) -> bool:
    """True if the emulator may be a focused one.

    A user's form, and sampled hyperparameters, are those of one GP of all the runs. So are a scatter,
    and levels of fidelity.
    """
    is_plain = not spec.is_stochastic and spec.fidelity is None
    return spec.arguments["emulator"] is None and is_plain and settings.method != "full"


def _peaks_for(compiled: CompiledModel, pilot: Pilot) -> Tensor:
    """Returns the pilot's peaks in another model's coordinates, with any further ones at their medians."""
    ours, theirs = compiled.parameters, pilot.compiled.parameters
    peaks = pilot.peaks.new_zeros(len(pilot.modes), ours.dimensions)
    for name in theirs.groups:
        if len(ours.places(name)) == len(theirs.places(name)):
            peaks[:, ours.places(name)] = pilot.peaks[:, theirs.places(name)]
    return peaks


def _from_table(spec: Specification, settings: Settings, may_focus: bool) -> Prepared:
    device, pilot = settings.device, None
    with clock.share(_EMULATOR_SHARE) as hurried:
        spec = with_chosen_scales(spec, device)
        simulator_model = simulator_model_for(spec, device)
        with clock.stoppable() as stop:
            if may_focus:
                pilot = focused_if_better(simulator_model, spec, device, settings.generator("focus"))
    is_hurried = bool(hurried.cause or stop.cause)
    if pilot is not None:
        return Prepared(*final_model(pilot), is_hurried=is_hurried)
    compiled = compile_problem(spec, simulator_model, device, settings.method == "full")
    return Prepared(compiled, is_hurried=is_hurried)
