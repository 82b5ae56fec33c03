"""What the words and the rows of a report mean."""

from collections.abc import Iterable, Sequence

from dcto_torch.problem.specification import Specification
from dcto_torch.words import in_words

_ROWS = {
    "spread": "the standard deviation of a constant between groups; for a positive one, of its logarithm",
    "correlation": "how two constants go together from one group to the next",
    "discrepancy_scale": (
        "how far the measurements have shrunk the bias: near 1 not at all, and near 0 to nothing. The "
        "bias's other sizes include it"
    ),
    "discrepancy_sd": "the size of the part of the bias that is added to the output, in the output's units",
    "discrepancy_relative": "the size of the part of the bias that grows with the output, as a share of it",
    "discrepancy_drift": "the share by which the constants seem to drift from setting to setting",
    "discrepancy_lengthscale": "how far the bias stays alike, as a share of a variable's range",
    "group_discrepancy_sd": "the size of one group's own bias, in the output's units",
    "group_discrepancy_relative": "the same, as a share of the output",
    "group_discrepancy_lengthscale": (
        "how far a group's own bias stays alike, as a share of a variable's range"
    ),
    "noise_sd": "the standard deviation of a measurement's error",
    "noise_relative": "the same, as a share of the value",
    "dispersion": (
        "how much counts scatter beyond chance: their variance is m + dispersion × m², about a mean m"
    ),
    "noise_memory": "the time over which the errors of a series stay alike",
    "emulator_sd": "the size of what the emulator fits, in the output's units",
    "emulator_lengthscale": "how far the simulator stays alike, as a share of a variable's range",
    "gap_sd": "how far the targets may lie from what can be built",
}


def terms(specs: Sequence[Specification]) -> dict[str, str]:
    """Defines those of our words that a report on these problems uses."""
    levels = list(dict.fromkeys(spec.group for spec in specs if spec.group is not None))
    meanings = {
        "reality": ("what the real system gives, without the error of measuring it", True),
        "run": ("one result of the simulator", any(spec.runs is not None for spec in specs)),
        "emulator": (
            "a statistical model that is fitted to the runs, and stands in for the simulator between them",
            any(spec.simulated_at is not None for spec in specs),
        ),
        "bias, or discrepancy": (
            "reality less the simulator at the true constants. It is learned from the measurements",
            any(spec.biased for spec in specs),
        ),
        "noise": ("the scatter of repeated measurements", any(s.measurements is not None for s in specs)),
        "scatter": (
            "how far one run of the random simulator lies from their mean. A measurement is taken to "
            "do so too",
            any(spec.is_stochastic for spec in specs),
        ),
        "part": (
            f"one new {in_words(levels)}, which differs from the typical one"
            if levels
            else "one thing that is built to a design, with its own scatter",
            any(spec.design for spec in specs),
        ),
        "prior, posterior": (
            "what is known of a constant before the measurements, and after them",
            any(spec.calibration for spec in specs),
        ),
        "90% interval": ("it holds the true value with a probability of 90%, if the model is right", True),
    }
    return {term: meaning for term, (meaning, is_used) in meanings.items() if is_used}


def rows(labels: Iterable[str]) -> dict[str, str]:
    """Defines the kinds of row among those of a summary, such as "noise_sd" for "curves: noise_sd[y]"."""
    kinds = (label.partition("[")[0].rpartition(": ")[2] for label in labels if "[" in label)
    return {kind: _ROWS[kind] for kind in kinds if kind in _ROWS}
