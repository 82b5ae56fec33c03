"""Nested groups, and what groups can go with, against dense formulas in physical units."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.fx.experimental.proxy_tensor import make_fx

import dcto_torch as dt
from dcto_torch.gp.points import Points
from dcto_torch.inference.groups.reparametrisation import Reparametrisation
from dcto_torch.inference.groups.transport import Transport
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.density import calibration_density
from dcto_torch.models.specimens import Specimens
from tests.cases import compiled_of, coordinates

LEVELS = ["site", "lab", "s"]
# The labels of the inner levels repeat, and the rows of a group do not lie together.
PATHS = [("x", "p", "1"), ("x", "p", "2"), ("x", "q", "1"), ("y", "p", "1"), ("y", "r", "3"), ("y", "r", "1")]
LINEAR = {"a": dt.PerGroup((-3, 3)), "b": dt.PerGroup((-1, 1))}


def decay(t, a, b):
    return a * torch.exp(-t) + b * t


def table():
    random = np.random.default_rng(0)
    rows = [
        (*path, t)
        for path, n in zip(PATHS, (4, 1, 3, 5, 2, 4), strict=True)
        for t in random.choice(9, n, False) / 8
    ]
    rows = pd.DataFrame(rows, columns=[*LEVELS, "t"]).sample(frac=1, random_state=0, ignore_index=True)
    return rows.assign(y=random.normal(2 * np.exp(-rows["t"]), 0.3), z=random.normal(rows["t"], 0.3))


def problem(**changes):
    arguments = {
        "controls": {"t": (0, 1)},
        "calibration": LINEAR,
        "outputs": "y",
        "simulator": decay,
        "measurements": table(),
        "group": LEVELS,
        "discrepancy": dt.Discrepancy(sd=0.3, lengthscale=0.2),
    }
    return dt.Problem(**arguments | changes)


def runs():
    points = pd.DataFrame(stats.qmc.Sobol(3, rng=0).random(32) * [1, 8, 6] - [0, 4, 3], columns=list("tab"))
    return {"simulator": None, "runs": points.assign(y=lambda x: x.a * np.exp(-x.t) + x.b * x.t)}


class Dense:
    """With a and b linear and Gaussian errors, all that is not a hyperparameter is one Gaussian."""

    def __init__(self, stated):
        self.compiled, self.rows = compiled_of(stated), stated.measurements
        self.density = calibration_density(self.compiled)
        self.hierarchy = self.density.hierarchy
        self.hyper = self.hierarchy.split(coordinates(self.compiled, 1))[0]
        values = self.compiled.parameters.unpack(self.hierarchy.with_zero_latents(self.hyper))[0]
        self.shown = {name: float(value) for name, value in self.compiled.report(values).items()}

    def mean(self, rows):
        return (self.shown["a"] * np.exp(-rows["t"]) + self.shown["b"] * rows["t"]).to_numpy()

    def covariance(self, first, second):
        t, u = first["t"].to_numpy()[:, None], second["t"].to_numpy()
        total, same = 0.3**2 * np.exp(-((t - u) ** 2) / 2 / 0.2**2), True
        for level in LEVELS:
            same = same & np.equal.outer(first[level].to_numpy(), second[level].to_numpy())
            a, b = (self.shown.get(f"spread[{name}, {level}]", 0) for name in "ab")
            r = 3**0.5 * abs(t - u) / self.shown.get(f"group_discrepancy_lengthscale[y, {level}]", 1)
            bias = self.shown.get(f"group_discrepancy_sd[y, {level}]", 0) ** 2 * (1 + r) * np.exp(-r)
            total = total + same * (a**2 * np.exp(-t - u) + b**2 * t * u + bias)
        return total

    def space(self, newton_steps=1):
        transport = Transport(self.hierarchy.levels, None, newton_steps)
        return Reparametrisation.of(self.hierarchy, transport, torch.eye(self.hyper.shape[-1]).double(), 100)

    def log_marginal(self):
        """Ours.

        The transport makes the residuals standard normal, so it is the density where they are zero.
        """
        position = self.hierarchy.with_zero_latents(self.hyper)
        log_prior = self.compiled.parameters.unpack(position)[1]
        return float(self.space().density(position) - log_prior) + self.compiled.log_unit_jacobian


def within_groups():
    rows = table()
    same = np.equal.outer(*[rows[LEVELS].agg("".join, axis=1).to_numpy()] * 2)
    return same * 0.03 * np.exp(-abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2))) + 0.02 * np.eye(
        len(rows)
    )


FORMS = {
    "plain": {},
    "no bias for some levels": {
        "discrepancy": dt.Discrepancy(sd=0.3, lengthscale=0.2, group={"site": 0, "s": 0})
    },
    "no spread at a level": {"calibration": LINEAR | {"b": dt.PerGroup((-1, 1), {"lab": 0, "s": 0.2})}},
    "biases alone": {
        "calibration": {"a": (-3, 3), "b": (-1, 1)},
        "discrepancy": dt.Discrepancy(sd=0.3, lengthscale=0.2, group=stats.uniform(0.1, 0.2)),
    },
    "noise covariance": {"noise_covariance": within_groups()},
}


@pytest.mark.parametrize("form", FORMS)
def test_with_the_latents_integrated_out_the_likelihood_is_that_of_one_dense_gaussian(form):
    dense = Dense(problem(**FORMS[form]))
    rows = dense.rows
    noise = FORMS[form].get("noise_covariance", dense.shown.get("noise_sd[y]", 0) ** 2 * np.eye(len(rows)))
    noise = noise[np.ix_(rows.index, rows.index)]
    exact = stats.multivariate_normal(dense.mean(rows), dense.covariance(rows, rows) + noise).logpdf(
        rows["y"]
    )
    assert dense.log_marginal() == pytest.approx(exact, rel=2e-5)


@pytest.mark.parametrize("form", ["plain", "no bias for some levels", "biases alone"])
def test_predictions_at_every_depth_are_those_of_the_dense_gaussian(form):
    dense = Dense(problem(**FORMS[form]))
    rows, hierarchy, spec = dense.rows, dense.hierarchy, dense.compiled.spec
    # Means are linear in the residuals, so these sigma points give the posterior's two moments exactly.
    latent = torch.eye(hierarchy.dimensions).double().index_fill(1, hierarchy.hyperparameters, 0)
    latent = latent[latent.any(1)]
    positions = hierarchy.with_zero_latents(dense.hyper) + len(latent) ** 0.5 * torch.cat([latent, -latent])
    values = dense.compiled.parameters.unpack(dense.space().coordinates(positions))[0]
    specimens = Specimens(Conditional(dense.compiled, values), dense.compiled.population)
    measured = dense.covariance(rows, rows) + dense.shown["noise_sd[y]"] ** 2 * np.eye(len(rows))
    for depth, path in enumerate([("z", "r", "3"), ("y", "q", "3"), ("y", "r", "2"), ("y", "r", "3")]):
        asked = pd.DataFrame({**dict(zip(LEVELS, path, strict=True)), "t": [0.1, 0.5, 0.93]})
        places = spec.nesting.places(asked)[0]
        assert (places >= 0).sum() == depth
        means, variances = specimens.moments(
            places[:depth].tolist(), torch.tensor(asked[["t"]].values), "reality"
        )
        means, variances = means.flatten(0, -2).numpy(), variances.flatten(0, -2).numpy()
        gains = np.linalg.solve(measured, cross := dense.covariance(rows, asked))
        sds = np.sqrt(np.diag(dense.covariance(asked, asked) - cross.T @ gains))
        # A new group's constants are a quasi-random sample.
        scale, tolerance = spec.scale_of("y"), 1e-3 if depth == 3 or not spec.per_group else 0.05
        expected = dense.mean(asked) + (rows["y"] - dense.mean(rows)).to_numpy() @ gains
        np.testing.assert_allclose((scale.unscale(means.mean(0)) - expected) / sds, 0, atol=tolerance)
        np.testing.assert_allclose(np.sqrt(means.var(0) + variances.mean(0)) * scale.width, sds, tolerance)


@pytest.mark.parametrize("outputs", [["y"], ["y", "z"]])
@pytest.mark.parametrize("newton_steps", [0, 1, 2])
def test_the_transport_is_a_change_of_variables_that_makes_a_linear_model_standard_normal(
    newton_steps, outputs
):
    # Only Newton steps follow the noise and the size of the innermost bias.
    given = (
        {"series": "t"}
        if newton_steps
        else {"noise_sd": 0.2, "discrepancy": dt.Discrepancy(sd=0.3, group={"s": 0})}
    )
    compiled = compiled_of(
        problem(
            calibration=LINEAR | {"b": (-1, 1)},
            outputs=outputs,
            simulator=lambda t, a, b: dict(zip(outputs, (decay(t, a, b), a * t - b), strict=False)),
            **given,
        )
    )
    density, draws = calibration_density(compiled), coordinates(compiled, 6)
    hierarchy, places = density.hierarchy, density.hierarchy.hyperparameters
    factors = [1.5 * torch.diag_embed(torch.ones(level.places.shape).double()) for level in hierarchy.levels]
    transport = Transport.about(hierarchy, draws, newton_steps)
    space = Reparametrisation(
        hierarchy, transport, torch.ones(len(places), len(places)).double().tril(), factors, 100
    )
    positions, log_jacobian = space.positions(draws)
    torch.testing.assert_close(space.coordinates(positions), draws)
    assert (space.density(positions) - density(draws) - log_jacobian).std() < 1e-6
    centres = hierarchy.with_zero_latents(positions[:, places])
    squares = (1.5 * (positions - centres)).square().sum(-1)
    torch.testing.assert_close(
        space.density(centres) - space.density(positions), squares / 2, rtol=1e-5, atol=1e-5
    )
    moved = space.coordinates(positions[0] + 1e-6 * torch.eye(hierarchy.dimensions).double())
    assert float(((moved - draws[0]) / 1e-6).slogdet().logabsdet) == pytest.approx(
        float(log_jacobian[0]), abs=1e-3
    )


def likelihood_at(compiled, values):
    return compiled.measurements.log_likelihoods(values).sum(-1) + compiled.log_unit_jacobian


def one_group(**changes):
    rows = pd.DataFrame({"s": "1", "t": [0.1, 0.9], "y": ["1.5", "<0.6"]})
    stated = {"calibration": {"a": dt.PerGroup(2.0, 0.2), "b": 0.1}, "measurements": rows, "group": "s"}
    return problem(**stated | {"noise": dt.Noise(0.2, tails="student")} | changes)


@pytest.mark.parametrize("is_emulated", [False, True])
def test_a_groups_own_process_beside_student_errors_and_censoring_is_that_of_quadrature(is_emulated):
    emulated = runs() | {
        "runs": runs()["runs"][:8],
        "calibration": {"a": dt.PerGroup((1, 3), 0.5), "b": (-1, 1)},
    }
    bias = {"discrepancy": dt.Discrepancy(sd=0.1, group=0.3)}
    compiled = compiled_of(one_group(**emulated | {"discrepancy": False} if is_emulated else bias))
    point = coordinates(compiled, 1).index_fill(
        1, torch.tensor(compiled.parameters.places("shared_weights")), 0
    )
    values, scale = compiled.parameters.unpack(point)[0], compiled.spec.scale_of("y")
    shown, t = {name: float(each) for name, each in compiled.report(values).items()}, np.array([0.1, 0.9])
    if is_emulated:
        inputs = [[x, shown[a], shown["b"]] for a in ("a[1]", "a") for x in t]
        at = compiled.simulator.locate(
            Points.of(compiled.spec.input_scaling.scale(torch.tensor(inputs).double()))
        )
        change = np.hstack([np.eye(2), -np.eye(2)]) * scale.width
        mean, own = (
            scale.unscale(at.mean.flatten()[:2].numpy()),
            change @ compiled.simulator.covariance(at, at).squeeze().numpy() @ change.T,
        )
    else:
        r = 3**0.5 * abs(np.subtract.outer(t, t)) / shown["group_discrepancy_lengthscale[y]"]
        mean, own = shown["a[1]"] * np.exp(-t) + 0.1 * t, 0.3**2 * (1 + r) * np.exp(-r)
    assert np.diag(own).min() > 0.02**2
    axis = np.linspace(-6, 6, 61)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    weights = stats.norm.pdf(grid).prod(-1) * 0.2**2
    sizes, axes = np.linalg.eigh(own)
    law = stats.t(4, mean + grid * sizes**0.5 @ axes.T, 0.2)
    exact = weights @ (law.pdf(1.5)[:, 0] * law.cdf(0.6)[:, 1])
    every = {name: each.expand(len(grid), -1) for name, each in values.items()} | {
        "group_weights": torch.tensor(grid)
    }
    assert weights @ likelihood_at(compiled, every).exp().numpy() == pytest.approx(exact, rel=0.01)


def test_a_varying_constant_is_shared_and_the_others_are_each_groups_own():
    compiled = compiled_of(
        problem(calibration={"b": dt.Varying((-1, 1), "t", 0.55), "a": LINEAR["a"]}, discrepancy=False)
    )
    values = compiled.parameters.unpack(coordinates(compiled, 1))[0]
    shown, rows = {name: float(each) for name, each in compiled.report(values).items()}, table()
    # The rows lie at the knots.
    a = np.array([shown[f"a[{', '.join(path)}]"] for path in rows[LEVELS].to_numpy()])
    b = np.array([shown[f"b[t={t:g}]"] for t in rows["t"]])
    exact = stats.norm(a * np.exp(-rows["t"]) + b * rows["t"], shown["noise_sd[y]"]).logpdf(rows["y"]).sum()
    assert float(likelihood_at(compiled, values)) == pytest.approx(exact)


def test_an_emulator_whose_hyperparameters_are_sampled_gives_each_draw_the_likelihood_of_its_own():
    stated = problem(**runs(), discrepancy=False)
    modular, full = compiled_of(stated), compiled_of(stated, full=True)
    values = full.parameters.unpack(coordinates(full, 3, spread=0.3))[0]
    together = likelihood_at(full, values)
    for draw in range(3):
        own = {name: each[draw : draw + 1] for name, each in values.items()}
        source = full.reality.simulator.sampled.source({name: each[0] for name, each in own.items()})
        held = modular.with_simulator(replace(modular.reality.simulator, source=source))
        assert float(together[draw]) == pytest.approx(float(likelihood_at(held, own)), rel=1e-6)
        assert float(together[draw]) != pytest.approx(float(likelihood_at(modular, own)), rel=1e-5)


@pytest.mark.slow
def test_the_transported_density_can_be_traced():
    compiled = compiled_of(problem(group=LEVELS[1:], series="t"))
    hierarchy, (first, second) = calibration_density(compiled).hierarchy, coordinates(compiled, 4).split(2)
    identity = torch.eye(len(hierarchy.hyperparameters)).double()
    space = Reparametrisation.of(hierarchy, Transport.about(hierarchy, first, 1), identity, 100)
    expected = space.log_density(second)
    assert expected.isfinite().all()
    torch.testing.assert_close(make_fx(lambda x: space.log_density(x))(first)(second), expected)
