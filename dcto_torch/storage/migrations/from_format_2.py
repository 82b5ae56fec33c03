"""Turns format 2, which release 0.2.0 wrote, into format 3."""

import numpy as np
import pandas as pd

from dcto_torch.storage.migrations.parts import Part, change_parts

_ERRORS = ("not-converged", "infeasible", "model-changed", "running-total", "poor-emulator", "units-differ")
_NOTES = ("rows-dropped", "experiments-failed", "wide-range", "target-too-easy", "confounded")


def upgrade(kind: str, content: Part) -> None:
    changes = {
        "problem": _problem,
        "emulator": _emulator,
        "fit": _fit,
        "calibration": _calibration,
        "brief": _brief,
        "design": _design,
        "pareto": _pareto,
        "campaign": _campaign,
    }
    change_parts(
        kind, content, dict.fromkeys(("problem", "calibration", "design", "pareto"), _grade_findings)
    )
    if kind == "inversion":
        _grade_findings(content["members"])
    change_parts(kind, content, changes)


def _grade_findings(part: Part) -> None:
    """Gives each finding the severity that its code had."""
    for finding in part["findings"]:
        code = finding["code"]
        finding["severity"] = "error" if code in _ERRORS else "note" if code in _NOTES else "warning"


def _problem(problem: Part) -> None:
    problem["gauge_steps"] = [0.0] * len(problem["spreads"])
    problem |= {"has_memory": False, "has_lenders": False}
    problem["arguments"] |= dict.fromkeys(("signals", "field", "fidelity"))
    for table in filter(None, (problem["runs"], problem["measurements"])):
        table["units"] = {}
    emulator = problem["arguments"]["emulator"]
    if isinstance(emulator, dict) and "fields" in emulator:
        emulator["fields"] |= {"choose_scales": True, "nugget_is_noise": False}
    stated: Part = {"shrink": False}
    if problem.pop("first_release"):
        _state_first_emulator(problem)
        stated |= {"relative": 0, "drift": 0}
    _state_no_scatter(problem)
    _state_discrepancy(problem, stated)


def _state_first_emulator(problem: Part) -> None:
    """Writes out as options how release 0.1.0 emulated: on the stated scales, with a nugget of noise."""
    if problem["runs"] is not None:
        unset = dict.fromkeys(("mean", "kernel", "nugget", "basis", "precision", "correlation"))
        emulator = problem["arguments"]["emulator"] or {
            "class": "Emulator",
            "fields": unset | {"power": 1.95},
        }
        emulator["fields"] |= {"choose_scales": False, "nugget_is_noise": True}
        problem["arguments"]["emulator"] = emulator


def _state_no_scatter(problem: Part) -> None:
    """Writes out that replicates among the runs were taken to differ only by Monte Carlo error."""
    arguments, runs = problem["arguments"], problem["runs"]
    names = [name for role in ("controls", "design", "calibration") for name in arguments[role]["by name"]]
    has_replicates = runs is not None and runs["rows"].duplicated(names).any()
    if has_replicates and arguments["emulator"] is None:
        arguments["emulator"] = {"class": "Emulator", "fields": {}}
    if isinstance(emulator := arguments["emulator"], dict) and "fields" in emulator:
        emulator["fields"]["stochastic"] = False if has_replicates else None


def _state_discrepancy(problem: Part, options: Part) -> None:
    """Writes out that release's bias as `options`. It did not shrink, and at first had one term only."""
    stated, measurements = problem["arguments"]["discrepancy"], problem["measurements"]
    if stated in (False, "robust") or (stated is None and measurements is None):
        return
    unset = dict.fromkeys(("sd", "precision", "lengthscale", "correlation", "relative", "drift", "group"))
    fields = unset | {"mean": 0.0, "kernel": "gaussian", "power": 1.95, "orthogonal": False}
    bias: Part = stated if isinstance(stated, dict) else {"class": "Discrepancy", "fields": fields}
    bias["fields"] |= options
    if stated is None:
        # By default only the outputs that were measured had a bias.
        outputs, rows = problem["arguments"]["outputs"], measurements["rows"]
        first, *others = [name for name in outputs if rows[name].notna().any()]
        if 1 + len(others) < len(outputs):
            by_output = dict.fromkeys(outputs, False) | {first: bias}
            bias = {"by name": by_output | {name: {"same as": first} for name in others}}
    problem["arguments"]["discrepancy"] = bias


def _emulator(emulator: Part) -> None:
    if "basis" in emulator:
        emulator["basis"]["mesh"] = [emulator["basis"].pop("times")[:, None]]
    if "patches" in emulator:
        emulator["variance_limits"] = None
    else:
        emulator |= {"interactions": [], "scatter": None} | (
            {"correlations": None} if "basis" in emulator else {}
        )


def _draws(draws: Part) -> None:
    """Marks the tail ESS and the divergences as unknown. As much was asked of every parameter."""
    draws |= {"tail_ess": np.full_like(draws["ess"], np.nan)}
    draws |= dict.fromkeys(("divergent", "is_minor", "predictions"))


def _fit(fit: Part) -> None:
    _draws(fit["draws"])
    fit |= {"shared_with": (), "caveat": fit.pop("doubt")}
    if (spending := fit["spending"]) is not None:
        spending |= {"waves": spending.pop("looks"), "failures": [], "cost": None}
        for wave in spending["waves"]:
            wave |= {"uncertain_share": wave.pop("strays"), "suits_purpose": None}


def _calibration(calibration: Part) -> None:
    # Errors had a memory beside an orthogonal bias too.
    calibration["problem"]["has_memory"] = "noise_memory" in calibration["fit"]["values"]
    calibration["reference_predictions"] = calibration.pop("witness")


def _brief(brief: Part) -> None:
    brief |= {"found": None, "splines": []}


def _design(design: Part) -> None:
    if "sampled" in design:
        _draws(design["sampled"])
        _draws(design["given"])
        design["caveat"] = design.pop("doubt")
    design |= {"specification": design.pop("brief"), "worst_settings": pd.DataFrame()}


def _pareto(pareto: Part) -> None:
    pareto |= {"specification": pareto.pop("brief"), "worst_settings": pd.DataFrame()}


def _campaign(campaign: Part) -> None:
    campaign |= {
        "specification": campaign.pop("brief"),
        "reference_outputs": campaign.pop("witness"),
        "reference_kernel": campaign.pop("kernel witness"),
        "journal": None,
    }
    if (particles := campaign["population"]) is not None:
        del particles["release"]
        # They followed that release's density. No count of measurements matches this one, so they are
        # reweighted and moved at the next ask.
        particles["rows"] = -1
