"""A calibration's answer in words."""

import math

import pandas as pd
from torch.distributions import LogNormal

from dcto_torch.active.focus.spending import Spending
from dcto_torch.active.loop import EXHAUSTED, SETTLED
from dcto_torch.diagnostics.bias import misleads_throughout
from dcto_torch.diagnostics.convergence import sampler_in_words
from dcto_torch.digits import span, within
from dcto_torch.findings import ERROR, Finding
from dcto_torch.models.fit import Fit, PosteriorSample
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.calibration.joint_record import JointRecord
from dcto_torch.studies.calibration.record import CalibrationRecord, PosteriorRecord
from dcto_torch.words import in_words

WHICH_FOR_WHAT = (
    "Type the best fit into the simulator to match the measurements, and quote the calibrated value as the "
    "physical constant, since that allows for the simulator's bias."
)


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
    return paragraphs


def _headline(record: PosteriorRecord, findings: list[Finding]) -> list[str]:
    spec, summary = record.fit.spec, record.summary()
    if not (names := [name for name in spec.calibration if name in summary.index]):
        return []
    estimates = in_words(
        _estimate(spec, name, summary.loc[name], record.fit.estimate is not None) for name in names
    )
    sentences = [f"Calibrated: {estimates}."]
    if any(finding.severity == ERROR for finding in findings):
        sentences.append("These are likely to be wrong: see the findings.")
    if record.fit.estimate is not None and record.fit.compiled.measured:
        sentences.append(f"The log likelihood at this estimate is {record.log_likelihood:.3f}.")
    return [" ".join(sentences), *_best_fit(record, names)]


def _best_fit(record: PosteriorRecord, names: list[str]) -> list[str]:
    if not record.best_fit_differs:
        return []
    spec, best = record.fit.spec, record.best_fit
    free = [name for name in names if spec.variables[name].low < spec.variables[name].high]
    estimates = in_words(_estimate(spec, name, best.loc[name], False) for name in free)
    return [f"Best fit: {estimates}. {WHICH_FOR_WHAT}"] * bool(free)


def _population(spec: Specification, summary: pd.DataFrame) -> list[str]:
    if not spec.per_group:
        return []

    def between(level: str) -> str:
        sizes = []
        for variable in spec.select(spec.per_group):
            spread = summary.loc[spec.nesting.label("spread", variable.name, level), "q50"]
            size = f"a factor of {math.exp(spread):.3g}" if variable.is_positive else f"{spread:.2g}"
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


def _estimate(spec: Specification, name: str, row: pd.Series, is_point: bool) -> str:
    """Words one row of a summary. On a log scale the mean lies far out in the tail, so the median stands."""
    is_log = spec.variables[name].is_log or isinstance(spec.variables[name].distribution, LogNormal)
    value, low, high = row[["q50" if is_log and not is_point else "mean", "q05", "q95"]]
    if spec.variables[name].low == spec.variables[name].high:
        return (
            f"{name} is held at {value:.7g}"
            if spec.variables[name].is_held
            else f"{name} is {value:.7g}, which was not learned"
        )
    return f"{name} is {within(value, high - low)} (90% interval {span(low, high)})"


def basis(fit: Fit) -> list[str]:
    """Returns what the answer rests on."""
    first, *rest = _sources(fit)
    others = in_words(f'"{name}"' for name in fit.shared_with)
    shared = [f"It was calibrated together with {others}, whose measurements count too."] * bool(others)
    return [" ".join([first, *shared, *rest])]


def sampled_by(fit: PosteriorSample) -> list[str]:
    return [] if fit.sampler is None else [f"The calibration was sampled by {sampler_in_words(fit.sampler)}."]


def _sources(fit: Fit) -> list[str]:
    spec, source = fit.spec, fit.compiled.simulator_model.description
    if spec.measurements is not None:
        count = len(spec.measurements)
        groups = f", in {len(spec.groups):,} groups," * bool(spec.groups)
        sentence = f"It rests on {count:,} measurement{'s' * (count > 1)}{groups} and {source}. "
        biased = [name for name in spec.outputs if spec.expects_bias(name) or name in spec.borrowing]
        only = f", for {in_words(biased)} alone" * (0 < len(biased) < len(spec.outputs))
        sentence += (
            f"It allows for a bias in the simulator{only}."
            if biased
            else "It takes the simulator to have no bias."
        )
    elif spec.borrowing:
        sentence = f"It rests on {source}, and on the other experiments."
    elif spec.biased:
        sentence = f"It rests on {source}. With no measurements, the bias is known only by its prior."
    else:
        sentence = f"It rests on {source}. With no measurements, it takes the simulator on trust."
    held = in_words(name for bias in fit.compiled.biases for name in bias.held)
    unlearned = [f"For want of a prior, the discrepancy's kernel is held at its own {held}."] * bool(held)
    return [
        sentence,
        *_borrowed(spec),
        *_forms(spec),
        *unlearned,
        *_averaged(fit),
        *_spent(fit.spending),
        *fit.compiled.approximations,
    ]


def _borrowed(spec: Specification) -> list[str]:
    names, lenders = in_words(spec.borrowing, 4), in_words(spec.lending, 4) or "the other experiments"
    return [f"With no measurement of {names}, a relative bias is borrowed from {lenders}."] * bool(names)


def _forms(spec: Specification) -> list[str]:
    """Says which measurements are more than a reading with a plain error."""
    sentences = []
    for name, counts in spec.reading.counts.items():
        law = (
            "binomial"
            if counts.trials is not None
            else "Poisson"
            if counts.dispersion == 0
            else "negative binomial"
        )
        sentences.append(f"Each measurement of {name} is a {law} count.")
    if spec.fields is not None:
        sentences.append(
            f"Each run is a field over {in_words(spec.field)}, at {len(spec.fields.space):,} nodes."
        )
    if spec.records is not None:
        count = spec.records.measured[RECORD].nunique()
        sentences.append(
            f"The simulator is driven by the logged {in_words(spec.records.names)}, in {count} "
            f"record{'s' * (count > 1)}."
        )
    return sentences + [f"It allows for errors in the recorded {in_words(spec.site_errors)}."] * bool(
        spec.site_errors
    )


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
    last, cost = spending.waves[-1], "" if spending.cost is None else f" for a cost of {spending.cost:,g},"
    spent = f"The simulator was run {spending.calls:,} times,{cost} of {spending.budget:,} allowed."
    why = {
        SETTLED: " The runs stopped early, since more would not change the answer.",
        EXHAUSTED: " The runs stopped early, since every setting had been tried.",
    }.get(spending.ended, "")
    if spending.is_for_one_answer:
        return [spent + why]
    largest = max(last.of_parameters, last.of_predictions)
    size = "under 0.1%" if largest < 0.001 else f"at most {largest:.{1 if largest < 0.1 else 0}%}"
    return [f"{spent}{why} The emulator's error makes {size} of the variance of a parameter or a prediction."]
