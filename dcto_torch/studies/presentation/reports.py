"""What the report of each kind of result says."""

from typing import Any

import pandas as pd

from dcto_torch.errors import InputError
from dcto_torch.problem.goals import describe
from dcto_torch.reporting.canvas import Chart
from dcto_torch.reporting.front_plots import AlongFront
from dcto_torch.reporting.page import Block, Section, page
from dcto_torch.storage.atomic import PathLike, checked_path, replacing
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.campaign.campaign import Campaign
from dcto_torch.studies.design.brief import Brief
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.draws import in_words
from dcto_torch.studies.inversion.result import Inversion
from dcto_torch.studies.pareto.result import ParetoBands
from dcto_torch.studies.presentation import calibration_charts as charts
from dcto_torch.studies.presentation import recipe
from dcto_torch.studies.presentation.design_chart import MOST_PANELS, design_chart
from dcto_torch.studies.provenance import versions_of


def write_report(result: Any, path: PathLike) -> None:
    if (suffix := checked_path(path).suffix).lower() in (".pdf", ".docx", ".png", ".xlsx"):
        raise InputError(
            f"A report is HTML, so its name cannot end in {suffix}. Give one that ends in .html; a browser "
            "can print it to PDF."
        )
    # Opened first, so that a bad path is known before the figures are drawn.
    with replacing(path) as file:
        if isinstance(result, Campaign):
            result, extra = result.result(), _experiments(result)
        else:
            extra = []
        title, sections = _contents(result)
        sections[1:1] = extra
        sections.append(Section("Versions", [versions_of(result)]))
        file.write(page(title, _answer(result), result.verdict(), sections).encode("utf-8", "replace"))


def _answer(result: Any) -> list[str]:
    if not isinstance(result, Inversion):
        return result._answer()
    inputs = in_words((f"{name} = {value:.5g}" for name, value in result.best.items()), 20)
    return [f"The best match has {inputs}.", " ".join(result._answer())]


def _contents(result: Any) -> tuple[str, list[Section]]:
    if isinstance(result, Inversion):
        return f"Inversion for {in_words(result.best, 4)}", _inversion(result)
    if isinstance(result, Calibration):
        return f"Calibration of {in_words(result.problem.outputs, 4)}", _calibration(result)
    return _pareto(result) if isinstance(result, ParetoBands) else _design(result)


def _experiments(campaign: Campaign) -> list[Section]:
    state = campaign._state
    settings = {"rule": recipe.code(state.rule), "calls of ask": str(state.asks)}
    return [
        Section("The campaign's measurements", [campaign.measurements, settings]),
        Section("Pending experiments", [campaign.pending]),
        Section("Failed experiments", [campaign.failures]),
    ]


def _pareto(bands: ParetoBands) -> tuple[str, list[Section]]:
    swept, problem = bands._sweep.output, bands.calibration.problem
    panels = [AlongFront(swept, name, bands.table, bands.front) for name in bands._pushed()]
    panels += [AlongFront(swept, name, bands.table) for name in problem.design[:MOST_PANELS]]
    blocks: list[Block] = [
        Chart(panels, "Each output is its average over the control settings." * (len(bands._brief.at) > 1)),
        "The design to build at each level:",
        bands.table[[bands._sweep.column, *problem.design]],
    ]
    for name in problem.outputs:
        columns = [bands._sweep.column, *(f"{name}_{part}" for part in ("mean", "lower", "upper"))]
        expected = bands.table[columns].set_axis([columns[0], "mean", "lower", "upper"], axis=1)
        blocks += [f"What to expect of {name} from each design, with its 90% interval:", expected]
    asked = _asked(bands._brief) | {"sweep": recipe.code({swept: bands._sweep.levels})}
    asked |= {"pareto": f"seed={bands.seed}"}
    title = f"{in_words(bands._pushed(), 4)} against {swept}"
    return f"Trading {title}", [Section("The front", blocks), *_calibration(bands.calibration, None, asked)]


def _design(design: Design) -> tuple[str, list[Section]]:
    optimum = design.optimum.quantile([0.05, 0.5, 0.95]).T
    optimum.columns = ["optimum, 5%", "optimum, median", "optimum, 95%"]
    optimum.insert(0, "recommended", pd.Series(design.recommended))
    averaged = ", averaged over the control settings" * (len(design._brief.at) > 1)
    blocks: list[Block] = [
        design_chart(design),
        optimum.rename_axis("design variable"),
        f"What to expect from the recommended design{averaged}: each output with its 90% interval, and the "
        "probability that its goal is met.",
        design.expected.dropna(axis="columns", how="all"),
    ]
    asked = _asked(design._brief) | recipe.call("dcto", design._settings)
    sections = _calibration(design.calibration, design._sampled.summary(), asked)
    return f"Design of {in_words(design.recommended, 4)}", [Section("The design", blocks), *sections]


def _asked(brief: Brief) -> dict[str, str]:
    goals = "; ".join(f"{name} {describe(goal)}: {recipe.code(goal)}" for name, goal in brief.goals)
    settings = "; ".join(f"{name} = {recipe.code(column.tolist())}" for name, column in brief.at.items())
    return {"goals": goals, **({"at": settings} if settings else {}), "gap": recipe.code(brief.gap)}


def _calibration(
    calibration: Calibration, sampled: pd.DataFrame | None = None, asked: dict[str, str] | None = None
) -> list[Section]:
    """`sampled` summarises any further draws that were made, and `asked` says how."""
    fit, problem, summary = calibration._fit, calibration.problem, calibration.summary()
    checked, indices = calibration.cross_validate(), calibration.sensitivity()
    constants = summary.loc[[name for name in problem.calibration if name in summary.index], "mean":"q95"]
    fitted = "The fit, with and without the discrepancy" if problem._biased else "The fit"
    outliers = ["These runs disagree with the rest.", checked.outliers.reset_index(drop=True)]
    repeat = recipe.of_problem(problem) | recipe.call("calibrate", fit.settings) | (asked or {})
    return [
        Section("Prior against posterior", [charts.parameters(calibration), constants]),
        Section("The model" if problem.measurements is None else fitted, [charts.fit_to_data(calibration)]),
        Section(
            "Sensitivity", [charts.sensitivity(calibration, indices), indices[["first", "total"]].round(3)]
        ),
        Section(
            "Cross-validation",
            [charts.validation(calibration), checked.scores, *outliers * (not checked.outliers.empty)],
        ),
        Section(
            "Convergence",
            [_how_drawn(calibration), charts.chains(calibration), pd.concat([sampled, summary])],
        ),
        Section("To repeat this", [recipe.variables(problem), repeat]),
    ]


def _how_drawn(calibration: Calibration) -> str:
    fit = calibration._fit
    if fit.estimate is not None:
        return f"The calibration is a MAP estimate. Its spread is that of {fit.count:,} refits."
    if fit.convergence is None:
        return "The calibration had no uncertain parameter to sample."
    return (
        f"The calibration has {fit.chains} chains of {fit.count // fit.chains:,} draws. Each parameter "
        f"should have an effective sample size (ess) of at least {fit.settings.ess}, and r_hat below 1.01."
    )


def _inversion(inversion: Inversion) -> list[Section]:
    # The last three columns take whatever names the inputs left free.
    rmse, _, failure = inversion.runs.columns[-3:]
    runs = inversion.runs.rename_axis("run")
    failed = runs[runs[rmse].isna()]
    settings = {"method": inversion.method, "runs": str(len(runs)), "noise_sd": f"{inversion.noise_sd:.4g}"}
    settings["seed"] = str(inversion.seed)
    return [
        Section("The inputs", [inversion.summary().rename_axis("variable"), inversion.plot("fit")]),
        Section("The search", [inversion.plot("progress"), inversion.plot("knots"), inversion.plot("elbow")]),
        Section("The ten best runs", [runs.nsmallest(10, rmse).dropna(subset=rmse).drop(columns=failure)]),
        Section("Failed runs", [failed.drop(columns=rmse)]),
        Section("To repeat this", [settings]),
    ]
