"""A calibration's answer in words."""

import pandas as pd

from dcto_torch.active.focus.spending import Spending
from dcto_torch.active.loop import EXHAUSTED, SETTLED
from dcto_torch.diagnostics.bias import misleads_throughout
from dcto_torch.diagnostics.convergence import sampler_in_words
from dcto_torch.digits import span, within
from dcto_torch.findings import Finding
from dcto_torch.models.fit import Fit, PosteriorSample
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.calibration.joint_record import JointRecord
from dcto_torch.studies.calibration.record import CalibrationRecord, PosteriorRecord
from dcto_torch.words import in_words


def answer(record: CalibrationRecord) -> list[str]:
    spec, summary = record.fit.spec, record.summary()
    headline = _headline(record, record.findings)
    if headline and misleads_throughout(record.fit) and not record.fit.shared_with:
        headline = [
            f"Not learned: {in_words(name for name in spec.calibration if name in summary.index)}. The "
            "measurements favour ignoring the simulator, so do not use the values in the table."
        ]
    return [
        *headline,
        *_population(spec, summary),
        *[" ".join(record.bias)] * bool(record.bias),
        *basis(record.fit),
    ]


def joint_answer(record: JointRecord) -> list[str]:
    """Returns the constants, and then a paragraph on each experiment."""
    paragraphs = _headline(record, record.findings)
    for name, part in record.parts.items():
        own = record.record_of(name)
        sentences = [*_sources(part), *_population(part.spec, own.summary()), *own.bias]
        if record.alone.get(name, True) is None:
            sentences.append(
                "Whether it agrees with the others was not checked: its fit alone did not settle."
            )
        paragraphs.append(f'"{name}": {" ".join(sentences)}')
    return paragraphs + _sampled_by(record.fit)


def _headline(record: PosteriorRecord, findings: list[Finding]) -> list[str]:
    spec, summary = record.fit.spec, record.summary()
    estimates = [
        _estimate(spec, name, *summary.loc[name, ["mean", "q05", "q95"]])
        for name in spec.calibration
        if name in summary.index
    ]
    caution = " Do not quote these before reading the findings below." * bool(findings)
    if not caution and any(each.biases and each.measured for each, _ in record.fit.compiled.experiments):
        caution = " Any bias that looks like a change in a constant is counted in its estimate."
    return [f"Calibrated: {in_words(estimates)}.{caution}"] * bool(estimates)


def _population(spec: Specification, summary: pd.DataFrame) -> list[str]:
    if not spec.per_group:
        return []

    def between(level: str) -> str:
        sizes = []
        for variable in spec.select(spec.per_group):
            spread = summary.loc[spec.nesting.label("spread", variable.name, level), "q50"]
            size = f"{spread:.2g}" + " in its logarithm" * variable.is_positive
            sizes.append(
                f"{variable.name} by {f'{spread:.1%}' if variable.is_positive and spread < 0.3 else size}"
            )
        whom, depth = (
            "them" if len(spec.levels) == 1 else f"one {level} and the next",
            spec.levels.index(level),
        )
        whom += f" in the same {spec.levels[depth - 1]}" * (depth > 0)
        return f"One standard deviation between {whom} changes {in_words(sizes)}."

    return [
        f"Each {in_words(spec.levels)} has its own {in_words(spec.per_group)}, so the estimate is the "
        f"population's median. {' '.join(map(between, spec.levels))}"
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
    """Returns what the answer rests on."""
    first, *rest = _sources(fit)
    others = in_words(f'"{name}"' for name in fit.shared_with)
    shared = [f"It was calibrated together with {others}, whose measurements count too."] * bool(others)
    return [" ".join([first, *shared, *_sampled_by(fit), *rest])]


def _sampled_by(fit: PosteriorSample) -> list[str]:
    return [] if fit.sampler is None else [f"The calibration was sampled by {sampler_in_words(fit.sampler)}."]


def _sources(fit: Fit) -> list[str]:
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
    held = in_words(name for bias in fit.compiled.biases for name in bias.held)
    unlearned = [f"For want of a prior, the discrepancy's kernel is held at its own {held}."] * bool(held)
    return [sentence, *unlearned, *_averaged(fit), *_spent(fit.spending), *fit.compiled.approximations]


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
