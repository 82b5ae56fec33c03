"""Turns format 2, which release 0.2.0 wrote, into format 3."""

import numpy as np
import pandas as pd

from dcto_torch.storage.migrations.parts import Part, change_parts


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
    change_parts(kind, content, changes)


def _problem(problem: Part) -> None:
    problem["gauge_steps"] = [0.0] * len(problem["spreads"])
    for table in filter(None, (problem["runs"], problem["measurements"])):
        table["units"] = {}


def _emulator(emulator: Part) -> None:
    if "patches" not in emulator:
        emulator["interactions"] = []


def _draws(draws: Part) -> None:
    """Marks the tail ESS and the divergences as unknown."""
    draws |= {"tail_ess": np.full_like(draws["ess"], np.nan), "divergent": None}


def _fit(fit: Part) -> None:
    _draws(fit["draws"])
    if fit["spending"] is not None:
        fit["spending"]["failures"] = []


def _calibration(calibration: Part) -> None:
    calibration["reference_predictions"] = calibration.pop("witness")


def _brief(brief: Part) -> None:
    brief |= {"found": None, "splines": []}


def _design(design: Part) -> None:
    for name in {"sampled", "given"} & set(design):
        _draws(design[name])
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
