"""The verb `load`."""

from collections.abc import Callable, Mapping
from typing import Any

from torch.distributions import Distribution

from dcto_torch.errors import InputError
from dcto_torch.inference.settings import Device
from dcto_torch.storage import archive
from dcto_torch.storage.atomic import PathLike, checked_path
from dcto_torch.studies.calibration import joint_saving
from dcto_torch.studies.calibration import saving as calibration
from dcto_torch.studies.calibration.joint import JointCalibration
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.campaign import saving as campaign
from dcto_torch.studies.campaign.campaign import resumed
from dcto_torch.studies.design import saving as design
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.inversion import result as inversion
from dcto_torch.studies.pareto import saving as pareto
from dcto_torch.studies.pareto.result import ParetoBands
from dcto_torch.studies.reliability import saving as reliability
from dcto_torch.studies.reliability.result import Reliability
from dcto_torch.studies.saving.supplies import Supplies

_KINDS: dict[str, Callable[[dict[str, Any], Supplies], Any]] = {
    "calibration": lambda packed, supplies: Calibration(calibration.unpack(packed, supplies)),
    "experiments": lambda packed, supplies: JointCalibration(joint_saving.unpack(packed, supplies)),
    "design": lambda packed, supplies: Design(design.unpack(packed, supplies)),
    "pareto": lambda packed, supplies: ParetoBands(pareto.unpack(packed, supplies)),
    "reliability": lambda packed, supplies: Reliability(reliability.unpack(packed, supplies)),
    "inversion": lambda packed, _: inversion.unpack(packed),
}
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RuntimeError, AssertionError)


def load(
    path: PathLike,
    simulator: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
    *,
    discrepancy_mean: Callable[..., Any] | None = None,
    priors: Mapping[str, Distribution] | None = None,
    rule: Callable[..., Any] | None = None,
    emulator: Any = None,
    discrepancy: Any = None,
    derived: Mapping[str, Callable[..., Any]] | None = None,
    device: Device = None,
) -> Any:
    """Opens whatever `.save(path)` wrote. Nothing is fitted or sampled again.

    An archive holds no code, so what was code is passed again. The error says if anything is missing.
    For a calibration of several experiments, each argument may be a dict by their names.

    Args:
        path: the archive.
        simulator: the function, if the problem had `simulator=`; for a `Curve`, that or its function.
        discrepancy_mean: the function, if the problem had `Discrepancy(mean=function)`.
        priors: by name, any prior that is not one of torch's, Pyro's or SciPy's own distributions.
        rule: the `rule` of a `Campaign`, if it was a class or a function.
        emulator: as given to `Problem`, if it was a fitted model or had a GPyTorch kernel or mean.
        discrepancy: as given to `Problem`, if it had a GPyTorch kernel, or one output's mean was a function.
        derived: by name, each of the problem's derived quantities that was a function.
        device: where the tensors live; the CPU by default, wherever the result was made.

    Returns:
        The `Calibration`, `Design`, `ParetoBands`, `Reliability`, `Campaign` or `Inversion`.

    Examples:
        >>> from dcto_torch.examples import vibration
        >>> dt.Campaign(vibration(), {"damping": dt.Target(0.3)}).save("rig.dcto")
        >>> dt.load("rig.dcto")
        Campaign(12 measured, 0 pending, 0 failed)
    """
    kind, content = archive.read(path)
    source = checked_path(path)
    if kind not in (*_KINDS, "campaign"):
        raise InputError(
            f'{source.name} holds a "{kind}", which only a newer release knows. '
            "Upgrade dcto_torch from where you installed it."
        )
    supplies = Supplies(
        source.name,
        simulator,
        discrepancy_mean,
        priors or {},
        rule,
        emulator,
        discrepancy,
        device,
        derived or {},
    )
    with archive.blaming(source, _DAMAGE):
        if kind == "campaign":
            return resumed(*campaign.unpack(content, supplies, source.resolve().parent))
        return _KINDS[kind](content, supplies)
