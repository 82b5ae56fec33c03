"""What a report tells its reader to do next: one short step for each kind of finding."""

from collections.abc import Sequence

from dcto_torch.findings import ERROR, NOTE, Finding, gravest_first

# A reader acts on a few steps. The findings have the rest, and the detail.
_MOST_STEPS = 4
_STEPS = {
    "not-converged": "Run the study again, with the change that the finding names",
    "infeasible": "Relax a limit, widen the design's ranges, or measure near the design shown",
    "model-changed": "Calibrate again with the simulator as it is now",
    "units-differ": "Put the runs and the measurements in the same units",
    "running-total": "Give the amount of each period, and not the running total",
    "poor-emulator": "Check the simulator's runs, and make more of them",
    "emulator-dominates": "Make more simulator runs",
    "fidelity-unrelated": "Check the rough level that was of no use",
    "outlying-measurement": "Check the measurements that disagree with the rest",
    "simulator-failed": "Mend the simulator where it fails, or narrow the ranges",
    "simulator-misleads": "Check the simulator's signs, units and inputs",
    "large-discrepancy": (
        "Look for physics that the simulator lacks, and rely on predictions only near the measurements"
    ),
    "extrapolation": "Add runs or measurements where there are none yet",
    "not-identified": (
        "If you need the value of a constant that is still uncertain, measure where it matters most"
    ),
    "on-bound": "Widen the range that holds an estimate back, unless its end is physical",
    "experiments-disagree": "Check the units and the physics of the experiments that disagree",
    "skewed-output": "Transform the output",
    "not-measured": "Check the name of the output that has no measurements",
    "scatter-breaks-limit": (
        "Decide whether single parts must keep the limit, and if so ask for a share of them"
    ),
    "rare-draws": "Quote the upper end of the interval, or measure more to narrow it",
    "target-unreachable": "Move the target, or widen the design's ranges",
}


def advice_for(findings: Sequence[Finding], advice: str) -> list[str]:
    """Returns steps for the gravest findings. The result's own `advice` leads, unless one is an error."""
    grave = [each for each in gravest_first(findings) if each.severity != NOTE]
    if errors := [each for each in grave if each.severity == ERROR]:
        grave, advice = errors, ""
    steps = [f"{_STEPS.get(each.code, 'Read the finding')} (see {each.code} below)." for each in grave]
    return list(dict.fromkeys(filter(None, [advice, *steps])))[:_MOST_STEPS]
