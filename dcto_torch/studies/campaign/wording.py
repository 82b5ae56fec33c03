"""A campaign's expected gain in words."""

from dcto_torch.design.specification import DesignSpecification
from dcto_torch.digits import percent
from dcto_torch.problem.goals import Limit, Target


def gain_is_in(design_spec: DesignSpecification | None) -> str:
    if design_spec is None:
        return "variance removed, as a share"
    aims = [(name, goal) for name, goal in design_spec.goals if not isinstance(goal, Limit)]
    if len(aims) != 1:
        return "the loss"
    ((name, goal),) = aims
    return f"the miss of {name}" if isinstance(goal, Target) else name


def gain_in_words(design_spec: DesignSpecification | None, gain: float) -> str:
    if design_spec is None:
        return f"One more experiment is expected to remove {percent(gain)} of the variance that is left."
    return f"One more experiment is expected to improve {gain_is_in(design_spec)} by {gain:.2g}."
