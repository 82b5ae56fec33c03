"""A calibration's answer in words."""

from dcto_torch.studies.calibration.fit import Fit
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.draws import in_words


def answer(record: CalibrationRecord) -> list[str]:
    spec, summary = record.fit.spec, record.summary()
    constants = [name for name in spec.calibration if name in summary.index]
    estimates = [
        f"{name} is {row['mean']:.4g} (90% interval {row['q05']:.4g} to {row['q95']:.4g})"
        for name, row in summary.loc[constants].iterrows()
    ]
    doubt = " Do not quote these before reading the findings below." * bool(record.findings)
    if spec.biased and spec.measurements is not None and not doubt:
        doubt = " Any bias that looks like a change in a constant is counted in its estimate."
    return [f"Calibrated: {in_words(estimates)}.{doubt}"] * bool(estimates) + basis(record.fit)


def basis(fit: Fit) -> list[str]:
    """What the answer rests on."""
    spec, emulated = fit.spec, fit.reality.emulated
    source = "the simulator, called directly"
    if emulated is not None:
        form = emulated.emulation.settings
        source = f"an emulator of {len(emulated.inputs):,} runs ({form.kernel} kernel, {form.mean} mean)"
    if spec.measurements is not None:
        bias = "with" if spec.biased else "without"
        count = len(spec.measurements)
        sentence = f"It rests on {count:,} measurement{'s' * (count > 1)} and {source}, {bias} a discrepancy."
    elif spec.biased:
        sentence = f"It rests on {source}. With no measurements, the bias is known only by its prior."
    else:
        sentence = f"It rests on {source}. With no measurements, it takes the simulator on trust."
    return [" ".join([sentence, *fit.reality.approximations])]
