"""A calibration's answer in words."""

import pandas as pd

from dcto_torch.active.focus.spending import Spending
from dcto_torch.active.loop import EXHAUSTED, SETTLED
from dcto_torch.diagnostics.bias import misleads_throughout
from dcto_torch.diagnostics.convergence import sampler_in_words
from dcto_torch.digits import span, within
from dcto_torch.models.fit import Fit
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.words import in_words


def answer(record: CalibrationRecord) -> list[str]:
    spec, summary = record.fit.spec, record.summary()
    constants = [name for name in spec.calibration if name in summary.index]
    estimates = [
        _estimate(spec, str(name), *row[["mean", "q05", "q95"]])
        for name, row in summary.loc[constants].iterrows()
    ]
    doubt = " Do not quote these before reading the findings below." * bool(record.findings)
    if spec.biased and spec.measurements is not None and not doubt:
        doubt = " Any bias that looks like a change in a constant is counted in its estimate."
    headline = [f"Calibrated: {in_words(estimates)}.{doubt}"] * bool(estimates)
    if estimates and misleads_throughout(record.fit):
        headline = [
            f"Not learned: {in_words(constants)}. The measurements favour ignoring the simulator, so do "
            "not use the values in the table."
        ]
    return [
        *headline,
        *_population(spec, summary),
        *[" ".join(record.bias)] * bool(record.bias),
        *basis(record.fit),
    ]


def _population(spec: Specification, summary: pd.DataFrame) -> list[str]:
    if not spec.per_group:
        return []
    sizes = []
    for variable in spec.select(spec.per_group):
        spread = summary.loc[f"spread[{variable.name}]", "q50"]
        size = f"{spread:.2g}" + " in its logarithm" * variable.is_positive
        sizes.append(
            f"{variable.name} by {f'{spread:.1%}' if variable.is_positive and spread < 0.3 else size}"
        )
    return [
        f"Each {spec.group} has its own {in_words(spec.per_group)}, so the estimate is the population's "
        f"median. One standard deviation between them changes {in_words(sizes)}."
    ]


def _estimate(spec: Specification, name: str, mean: float, low: float, high: float) -> str:
    if spec.variables[name].low == spec.variables[name].high:
        return (
            f"{name} is held at {mean:.7g}"
            if spec.variables[name].is_held
            else f"{name} is {mean:.7g}, which was not learned"
        )
    return f"{name} is {within(mean, high - low)} (90% interval {span(low, high)})"


def basis(fit: Fit) -> list[str]:
    """What the answer rests on."""
    spec, source = fit.spec, fit.compiled.simulator_model.description
    if spec.measurements is not None:
        bias = "with" if spec.biased else "without"
        count = len(spec.measurements)
        groups = f", in {len(spec.groups):,} groups," * bool(spec.groups)
        sentence = f"It rests on {count:,} measurement{'s' * (count > 1)}{groups} and {source}, "
        biased = [name for name in spec.outputs if spec.bias_of(name) is not None]
        only = f" for {in_words(biased)} alone" * (0 < len(biased) < len(spec.outputs))
        sentence += f"{bias} a discrepancy{only}."
    elif spec.biased:
        sentence = f"It rests on {source}. With no measurements, the bias is known only by its prior."
    else:
        sentence = f"It rests on {source}. With no measurements, it takes the simulator on trust."
    if fit.sampler is not None:
        sentence += f" The calibration was sampled by {sampler_in_words(fit.sampler)}."
    if held := [name for bias in fit.compiled.biases for name in bias.held]:
        sentence += f" For want of a prior, the discrepancy's kernel is held at its own {in_words(held)}."
    return [" ".join([sentence, *_averaged(fit), *_spent(fit.spending), *fit.compiled.approximations])]


def _averaged(fit: Fit) -> list[str]:
    if fit.spec.measurements is None:
        return []
    return [
        "For {}, the simulator is trusted with probability {trusted:.0%}, a rough guide with {rough:.0%}, "
        "and ignored with {ignored:.0%}.".format(output, **shares)
        for output, shares in fit.model_shares.items()
    ]


def _spent(spending: Spending | None) -> list[str]:
    if spending is None:
        return []
    last, spent = (
        spending.waves[-1],
        f"The simulator was run {spending.calls:,} times, of {spending.budget:,} allowed.",
    )
    why = {
        SETTLED: " The runs stopped early, since more would not change the answer.",
        EXHAUSTED: " The runs stopped early, since every setting had been tried.",
    }.get(spending.ended, "")
    largest = max(last.of_parameters, last.of_predictions)
    size = "under 0.1%" if largest < 0.001 else f"at most {largest:.{1 if largest < 0.1 else 0}%}"
    return [f"{spent}{why} The emulator's error makes {size} of the variance of a parameter or a prediction."]
