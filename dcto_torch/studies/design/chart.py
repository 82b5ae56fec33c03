"""Builds the figure of a design: each goal's output along each design variable."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dcto_torch.design.drawing import paths_of
from dcto_torch.design.importance import importance_sample
from dcto_torch.design.space import DesignSpace
from dcto_torch.errors import InputError, require_choice
from dcto_torch.models.fit import Fit
from dcto_torch.problem.goals import Goal, Limit, Target, describe
from dcto_torch.reporting.canvas import Chart, figure_of
from dcto_torch.reporting.slices import Chosen, Slice
from dcto_torch.studies.calibration import charts, curves
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.words import in_words

# A figure of more panels is too slow to draw and too long to read.
MOST_PANELS = 48
# Paths and parts for a band. They are fewer than the search has, since a chart evaluates every step of every
# variable.
_DRAWN, _PARTS = 100, 128


def plot(design: DesignRecord, kind: str, by: str | None = None) -> Figure:
    require_choice("kind", kind, ["design", *charts.KINDS])
    if kind == "design" and by is not None:
        raise InputError('by is only for the "fit" plot.')
    return figure_of(design_chart(design)) if kind == "design" else charts.plot(design.calibration, kind, by)


def design_chart(design: DesignRecord) -> Chart:
    fit, design_spec = design.calibration.fit, design.design_spec
    spec, space = fit.spec, design_spec.space(fit.spec, fit.settings.device)
    goals = {
        name: [goal for output, goal in design_spec.goals if output == name] for name, _ in design_spec.goals
    }
    if not space.quantities.are_outputs or any(goal.at is not None for _, goal in design_spec.goals):
        return _from_functions(design, space)
    names = spec.design[: max(MOST_PANELS // len(goals), 1)]
    fit = curves.thinned(fit, len(names) * curves.STEPS * curves.cost_of_average(fit, len(design_spec.at)))
    worst = {name: _side_of_limit(wanted) * (len(design_spec.at) > 1) for name, wanted in goals.items()}
    # Measurements scatter about the average over the controls, but lie away from any other slice.
    moved = spec.measurements is not None and (len(spec.design) > 1 or any(worst.values()))
    offsets = curves.residuals(fit) if moved else None
    panels, of_aims = {}, replace(design_spec, found=None, splines=()).space(spec, fit.settings.device)
    for name in names:
        steps, moved_to, forbidden = _along(design, space, name)
        designs = pd.DataFrame(moved_to.cpu().numpy(), steps, list(spec.design))
        averages = curves.averaged(fit, of_aims, designs)
        for output, wanted in goals.items():
            curve, how = averages[output], "averaged over"
            if worst[output]:
                curve, how = _at_worst(fit, space, designs, output, worst[output]), "at the worst"
            title = " and ".join(map(describe, wanted))
            panels[output, name] = Slice(
                name,
                output,
                curve,
                title=f"Goal: {output} {title}" + f", {how} {_controls(fit)}" * (len(design_spec.at) > 1),
                points=_points(fit, name, output, curve, offsets),
                moved=moved,
                listed=spec.variables[name].levels is not None,
                calibrated=bool(spec.calibration) and spec.measurements is not None,
                least_height=curves.least_height(spec, output),
                choice=_choice(design, forbidden.cpu().numpy(), name, wanted, curve),
                **curves.axis_of(spec, name, output),
            )
    caption = "The band holds what the real system would give, with 90% probability."
    caption += " In each panel the other design variables are at their recommended values." * (len(names) > 1)
    caption += " They give way in proportion to keep an equality." * bool(
        space.region and space.region.pivots
    )
    caption += (
        " A measurement made at other settings is drawn as far from this curve as it is from its own "
        "prediction." * moved
    )
    if len(names) < len(spec.design):
        caption += f" The first {len(names)} of the {len(spec.design)} design variables are shown."
    return Chart([panels[output, name] for output in goals for name in names], caption, len(names))


def _along(design: DesignRecord, space: DesignSpace, name: str) -> tuple[np.ndarray, Tensor, Tensor]:
    """Returns steps of one variable, the designs at them, and which cannot be built."""
    steps = np.union1d(curves.steps_along(space.spec, name), design.recommended[name])
    recommended = space.at.new_tensor(list(design.recommended.values()))
    return steps, *space.along(recommended, space.spec.design.index(name), space.at.new_tensor(steps))


def _from_functions(design: DesignRecord, space: DesignSpace) -> Chart:
    """Draws each goal's panels from sample paths, for what is not Gaussian or has its own settings."""
    spec, quantities, every = space.spec, space.quantities, design.design_spec.goals
    goals = [(name, goal) for name, goal in every if name not in spec.design] or every
    names = spec.design[: max(MOST_PANELS // len(goals), 1)]
    paths = paths_of(design.calibration.fit, space, design.settings, _DRAWN)
    paths, panels = replace(paths, parts=replace(paths.parts.many(), count=_PARTS)), {}
    tails, recommended = quantities.tails, space.at.new_tensor(list(design.recommended.values()))
    rare = importance_sample(paths.parts, recommended, tails) if tails else None
    for name in names:
        steps, designs, forbidden = _along(design, space, name)
        outcomes = paths.at_designs(designs.unsqueeze(1)).clone()
        # A plain sample ends far short of a high share, and would draw a safe design as ruled out.
        for row, level in enumerate(rare.levels(designs, tails) if rare else []):
            outcomes[:, :, len(quantities.names) + row] = tails[row].sign * level.unsqueeze(-1)
        outcomes = quantities.scaling.unscale(outcomes.mT).mT
        for place, (quantity, goal) in enumerate(goals):
            values = quantities.within(outcomes[:, :, quantities.row_of(quantity, goal)], goal)
            judged = goal.sign * (goal.sign * values).amax(-1) if isinstance(goal, Limit) else values.mean(-1)
            ends = judged.nanquantile(judged.new_tensor([0.05, 0.95]), dim=1)
            numbers = torch.stack([judged.nanmean(1), *ends], -1).cpu().numpy()
            curve = pd.DataFrame(numbers, steps, ["mean", "lower", "upper"])
            panels[place, name] = Slice(
                name,
                quantity,
                curve,
                title=f"Goal: {quantity} {describe(goal)}",
                label="what the share of parts reaches" if getattr(goal, "share", None) else "reality",
                listed=spec.variables[name].levels is not None,
                least_height=curves.least_height(spec, quantity),
                choice=_choice(design, forbidden.cpu().numpy(), name, [goal], curve),
                **curves.axis_of(spec, name, quantity),
            )
    caption = (
        "The band holds the value that each goal is judged by, with 90% probability: for an aim the average, "
        "and for a limit that at the worst setting."
    )
    caption += " With a share, it is the value that so many of the single parts keep to." * bool(
        quantities.tails
    )
    caption += " In each panel the other design variables are at their recommended values." * (len(names) > 1)
    return Chart([panels[place, name] for place in range(len(goals)) for name in names], caption, len(names))


def _side_of_limit(goals: list[Goal]) -> int:
    """Returns the sign of an output's limit, if that is its only goal; otherwise 0."""
    return goals[0].sign if len(goals) == 1 and isinstance(goals[0], Limit) else 0


def _controls(fit: Fit) -> str:
    return in_words(fit.spec.controls) if len(fit.spec.controls) <= 2 else "control settings"


def _at_worst(fit: Fit, space: DesignSpace, designs: pd.DataFrame, output: str, sign: int) -> pd.DataFrame:
    """Predicts each design at the control setting whose band comes nearest to breaking the limit."""
    at = space.at
    settings = space.settings_at(at.new_tensor(designs.to_numpy(float))).expand(len(designs), -1, -1)
    sites = designs.iloc[np.arange(len(designs)).repeat(len(at))].reset_index(drop=True)
    sites[list(fit.spec.controls)] = settings.flatten(0, 1).cpu().numpy()
    table = curves.at_sites(fit, sites)[output]
    edges = sign * table["upper" if sign > 0 else "lower"].to_numpy().reshape(len(designs), len(at))
    return table.iloc[len(at) * np.arange(len(designs)) + edges.argmax(1)].set_axis(designs.index)


def _points(
    fit: Fit, name: str, output: str, curve: pd.DataFrame, offsets: pd.DataFrame | None
) -> pd.Series | None:
    measurements = fit.spec.measurements
    if measurements is None:
        return None
    if offsets is None:
        return measurements.set_index(name)[output].dropna()
    return curves.on_curve(fit.spec.scale_of(output), curve, measurements[name], offsets[output])


def _choice(
    design: DesignRecord,
    forbidden: np.ndarray,
    name: str,
    goals: list[Goal],
    curve: pd.DataFrame,
) -> Chosen:
    infeasible = any(finding.code == "infeasible" for finding in design.findings)
    return Chosen(
        design.recommended[name],
        float(curve.loc[design.recommended[name], "mean"]),
        design.optimum[name].to_numpy(),
        target=next((float(np.mean(goal.value)) for goal in goals if isinstance(goal, Target)), None),
        limits=[(goal.limit, goal.sign) for goal in goals if isinstance(goal, Limit)],
        forbidden=forbidden,
        label="nearest to the limits" if infeasible else "recommended",
    )
