"""What each hand-written twin of a general path saves, in CPU seconds of one run.

A twin that stops paying should go.
"""

from unittest import mock

import numpy as np
import pandas as pd
import torch

import dcto_torch as dt
from benchmarks.data import DATA
from benchmarks.problems import four, vibration
from benchmarks.repeats import timed
from dcto_torch import examples
from dcto_torch.gp import model
from dcto_torch.gp.basis import series_basis
from dcto_torch.gp.kriging import fit_correlation, krige
from dcto_torch.gp.marginal_likelihood import GeneralLikelihood
from dcto_torch.gp.points import Points
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.emulator.form import Form
from dcto_torch.models.emulator.runs import conditioned
from dcto_torch.models.emulator.selection import fit_emulator
from dcto_torch.problem.problem import specification_of

CPU = torch.device("cpu")
SEEDS = range(3)


def both_ways(work, general):
    """The median times without and with the patch `general`, taken in turns."""
    times = []
    for seed in SEEDS:
        own = timed(work, seed)[1]
        with general:
            times.append((own, timed(work, seed)[1]))
    return np.median(times, axis=0)


def accelerator(problem):
    return both_ways(
        lambda seed: dt.calibrate(problem, seed=seed), mock.patch.object(model, "factored", lambda *_: None)
    )


def written_gradient(problem):
    automatic = mock.patch.object(
        Form, "likelihood", lambda _, start, nugget: GeneralLikelihood(start, nugget)
    )
    return both_ways(lambda _: simulator_model_for(specification_of(problem), CPU), automatic)


def kriging(example, budget):
    """One step of an inversion: fit the SVD coefficients of its runs, and predict 700 candidates."""
    result = dt.invert(example.function, example.variables, example.target, budget, seed=0)
    searched = result.runs["stage"] != "probe"
    low, high = np.array(list(example.variables.values())).T
    points = torch.tensor(
        (result.runs.loc[searched, list(example.variables)].to_numpy() - low) / (high - low)
    )
    series = torch.tensor(result.series.to_numpy().T[searched])
    values = series_basis(series, explained=1 - 1e-12, most=30).project(series)
    candidates = torch.rand(700, len(low), dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def general():
        options, standard = dt.Emulator(kernel="gaussian", mean="constant"), (values / values.std(0)).T
        process = conditioned(fit_emulator(options, list(example.variables), points, standard)[1]).process
        return process.variance(process.locate(Points.of(candidates)))

    def own():
        return krige(fit_correlation(points, values, 2.0), points, values).predict(candidates)

    return np.median([[timed(way)[1] for way in (own, general)] for _ in SEEDS], axis=0)


def main():
    torch.set_num_threads(1)
    dt.calibrate(examples.vibration(), seed=0)
    problems = {"vibration": vibration(DATA), "four parameters": four(DATA)}
    rows = {("calibrate by the accelerator", name): accelerator(each) for name, each in problems.items()}
    rows |= {("fit by the written gradient", name): written_gradient(each) for name, each in problems.items()}
    for name, example, budget in (
        ("Harari–Steinberg", examples.harari_steinberg(), 66),
        ("Bliznyuk", examples.bliznyuk(), 120),
    ):
        rows["an inversion's step by kriging", name] = kriging(example, budget)
    table = pd.DataFrame(rows, index=["twin", "general"]).T
    print(table.assign(ratio=table["general"] / table["twin"]).round(3).to_string())


if __name__ == "__main__":
    main()
