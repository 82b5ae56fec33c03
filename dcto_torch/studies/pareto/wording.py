"""Puts a sweep's answer in words."""

from dcto_torch.digits import number
from dcto_torch.problem.goals import describe
from dcto_torch.studies.design.wording import worst_in_words
from dcto_torch.studies.pareto.record import ParetoRecord
from dcto_torch.words import in_words


def answer(record: ParetoRecord) -> list[str]:
    sweep, levels = record.sweep, record.front[record.sweep.column]
    wanted = [f"{name} {describe(goal)}" for name, goal in sweep.others(record.design_spec).goals]
    held = ("at", "at or below", "at or above")[sweep.sign]
    low, high = number(levels.min(), levels.max()), number(levels.max(), levels.min())
    span = f"runs from {sweep.output} = {low} to {high}"
    if low == high:
        span = f"is a single point, at {sweep.output} = {low}: nothing is traded"
    sentence = f"With {sweep.output} held {held} each level, the goals are {in_words(wanted)}."
    worst = worst_in_words(record.calibration.fit.spec, record.design_spec, record.worst_settings)
    return [f"{sentence} The whole front {span}.", *worst]
