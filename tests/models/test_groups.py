"""The model of groups against one dense Gaussian over all their rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import dcto_torch as dt
from dcto_torch.gp.algebra import log_gain
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.specimens import Specimens
from tests.cases import compiled_of, coordinates

BIAS = dt.Discrepancy(sd=0.3, lengthscale=0.2)


def decay(t, a, b):
    return a * np.exp(-t) + b * t


def problem(sizes=(5, 1, 3, 7), **changes):
    random, names = np.random.default_rng(0), np.repeat([f"s{j}" for j in range(len(sizes))], sizes)
    t = np.concatenate(
        [np.sort(random.choice(max(9, size), size, replace=False)) / max(8, size - 1) for size in sizes]
    )
    arguments = {
        "controls": {"t": (0, 1)},
        "calibration": {"a": dt.PerGroup((1, 3)), "b": dt.PerGroup((-1, 1))},
        "outputs": "y",
        "simulator": decay,
        "measurements": pd.DataFrame({"s": names, "t": t, "y": random.normal(decay(t, 2, 0.2), 0.3)}),
        "group": "s",
        "discrepancy": BIAS,
    }
    return dt.Problem(**arguments | changes)


class Dense:
    """In physical units, from the reported parameters alone."""

    def __init__(self, problem):
        self.compiled = compiled_of(problem)
        self.values = self.compiled.parameters.unpack(coordinates(self.compiled, 1))[0]
        self.shown = {name: float(value) for name, value in self.compiled.report(self.values).items()}
        self.conditional, spec = Conditional(self.compiled, self.values), self.compiled.spec
        self.scale, self.rows = spec.scale_of("y"), spec.measurements
        self.t, self.s, self.y = (self.rows[name].to_numpy() for name in "tsy")
        shared = self.conditional.given.likelihood.reduced.residual[0, 0][
            self.compiled.observations.site_of_row
        ]
        self.shared = self.scale.unscale_difference(shared.numpy())
        self.mean = self.simulated(self.t, self.s) + self.shared

    def simulated(self, t, s):
        return decay(
            t,
            *(np.array([self.shown.get(f"{name}[{each}]", self.shown[name]) for each in s]) for name in "ab"),
        )

    def own(self, t, u):
        if "group_discrepancy_lengthscale[y]" not in self.shown:
            return np.zeros((len(t), len(u)))
        squares = np.subtract.outer(t, u) ** 2 * (10 if self.compiled.spec.series else 1)
        r = np.sqrt(3 * squares) / self.shown["group_discrepancy_lengthscale[y]"]
        return self.shown["group_discrepancy_sd[y]"] ** 2 * (1 + r) * np.exp(-r)

    @property
    def covariance(self):
        lags, memory = np.abs(np.subtract.outer(self.t, self.t)), self.shown.get("noise_memory[y]", 1e-300)
        sds = np.hypot(self.shown["noise_sd[y]"], self.shown.get("noise_relative[y]", 0) * self.mean)
        return np.equal.outer(self.s, self.s) * (
            self.own(self.t, self.t) + np.outer(sds, sds) * np.exp(-lags / memory)
        )

    @property
    def log_likelihood(self):
        return float(self.conditional.given.log_likelihoods().sum(-1)) - len(self.y) * np.log(
            self.scale.width
        )


FORMS = {
    "plain": {},
    "no bias": {"discrepancy": False},
    "shared bias alone": {"discrepancy": dt.Discrepancy(group=0)},
    "memory": {"series": "t"},
    "curve": {"series": "t", "simulator": dt.Curve(decay)},
    "relative": {"noise": dt.Noise(relative=None)},
    "relative, no bias": {"noise": dt.Noise(relative=None), "discrepancy": False},
}


@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_and_each_row_left_out_are_those_of_the_dense_gaussian(form):
    dense = Dense(problem(**FORMS[form]))
    assert dense.log_likelihood == pytest.approx(
        stats.multivariate_normal(dense.mean, dense.covariance).logpdf(dense.y)
    )
    precision, left = np.linalg.inv(dense.covariance), dense.conditional.given.leave_one_out()
    errors = precision @ (dense.y - dense.mean) / np.diag(precision)
    np.testing.assert_allclose(dense.scale.unscale_difference(left.errors[0, 0]), errors, 1e-6)
    np.testing.assert_allclose(dense.scale.width**2 * left.variances[0, 0], 1 / np.diag(precision), 1e-6)


def test_long_curves_are_carried_by_a_few_inducing_points():
    dense = Dense(problem((40, 40), noise=dt.Noise(sd=stats.uniform(0.2, 0.2))))
    assert dense.compiled.grouping.levels[0].inducing.shape == (2, 8)
    exact = stats.multivariate_normal(dense.mean, dense.covariance).logpdf(dense.y)
    assert dense.log_likelihood == pytest.approx(exact, rel=1e-3)


def test_a_measured_group_is_predicted_as_it_was_fitted_where_the_shared_bias_is_interpolated():
    rough = dt.Discrepancy(sd=1.0, lengthscale=0.01, group=0)
    compiled = compiled_of(problem((60, 5), discrepancy=rough))
    conditional = Conditional(compiled, compiled.parameters.unpack(coordinates(compiled, 2))[0])
    rows, seen = compiled.grouping.rows, compiled.observations
    assert not seen.exact
    for group, own in enumerate(rows.level.inducing):
        mean = Specimens(conditional, compiled.population).moments([group], rows.sites[own], "reality")[0][0]
        fitted = seen.values - conditional.given.likelihood.by_group().residuals
        torch.testing.assert_close(mean, fitted[..., own], atol=1e-4, rtol=0)


def test_student_errors_and_censored_cells_are_exact_without_a_bias_for_each_group():
    table = problem().measurements.astype({"y": object})
    table.iloc[3, table.columns.get_loc("y")] = "<1.5"
    dense = Dense(
        problem(
            measurements=table,
            noise=dt.Noise(stats.uniform(0.2, 0.2), tails="student"),
            discrepancy=dt.Discrepancy(group=0),
        )
    )
    law, cut = stats.t(4, dense.mean, dense.shown["noise_sd[y]"]), dense.y == 1.5
    exact = np.where(cut, law.logcdf(dense.y) - np.log(dense.scale.width), law.logpdf(dense.y)).sum()
    assert dense.log_likelihood == pytest.approx(exact, abs=0.02)


def test_a_measured_group_is_predicted_from_its_own_rows_and_a_new_one_from_the_population():
    dense = Dense(problem(series="t"))
    specimens, own = Specimens(dense.conditional, dense.compiled.population), dense.s == "s3"
    # At sites where others were measured, the shared bias is known.
    t, shared = dense.t[~own], dense.shared[~own]
    sites, cross = torch.tensor(t)[:, None], dense.own(t, dense.t[own])
    solved = np.linalg.solve(dense.covariance[np.ix_(own, own)], cross.T)
    mean, variance = (each.flatten().numpy() for each in specimens.moments([3], sites, "reality"))
    expected = dense.simulated(t, ["s3"] * len(t)) + shared + (dense.y - dense.mean)[own] @ solved
    np.testing.assert_allclose(dense.scale.unscale(mean), expected, atol=2e-3)
    np.testing.assert_allclose(
        variance * dense.scale.width**2, np.diag(dense.own(t, t) - cross @ solved), atol=1e-7, rtol=1e-3
    )

    means, variances = (each[:, 0, 0].numpy() for each in specimens.moments([], sites, "reality"))
    a = stats.lognorm(dense.shown["spread[a]"], scale=dense.shown["a"])
    np.testing.assert_allclose(
        dense.scale.unscale(means.mean(0)), decay(t, a.mean(), dense.shown["b"]) + shared, atol=5e-3
    )
    whole = a.var() * np.exp(-2 * t) + (dense.shown["spread[b]"] * t) ** 2 + np.diag(dense.own(t, t))
    np.testing.assert_allclose((means.var(0) + variances.mean(0)) * dense.scale.width**2, whole, 0.03)


def test_an_emulator_of_a_simple_function_gives_nearly_its_likelihood():
    runs = pd.DataFrame(stats.qmc.Sobol(3, rng=0).random(64) * [1, 4, 4] + [0, 0.5, -2], columns=list("tab"))
    given = {"discrepancy": False, "noise_sd": 0.3}
    both = [
        compiled_of(problem(**given, **more))
        for more in ({}, {"simulator": None, "runs": runs.assign(y=decay(**runs))})
    ]
    likelihoods = []
    for compiled in both:
        values = compiled.parameters.unpack(coordinates(compiled, 1, spread=0.0))[0]
        values["group_effects"] = torch.linspace(-1, 1, 8, dtype=torch.float64)[None]
        likelihoods.append(
            float(Conditional(compiled, values).given.log_likelihoods().sum(-1))
            - 16 * np.log(compiled.spec.scale_of("y").width)
        )
    assert likelihoods[1] == pytest.approx(likelihoods[0], abs=0.05)


def test_the_gain_has_the_right_gradient_where_its_matrices_are_singular():
    random = torch.Generator().manual_seed(0)
    parts = [
        torch.randn(2, 4, size, dtype=torch.float64, generator=random).requires_grad_() for size in (2, 3, 1)
    ]
    assert torch.autograd.gradcheck(lambda k, g, b: log_gain(k @ k.mT, g @ g.mT, b), parts)


def many_groups(count, **changes):
    """Their a and b go together, with a correlation of 0.8."""
    random = np.random.default_rng(0)
    a, b = random.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], count).T.repeat(3, 1) * 0.3
    t = np.tile([0, 0.5, 1], count)
    rows = {"s": np.arange(count).repeat(3), "t": t, "y": random.normal(decay(t, 2 + a, b), 0.01)}
    linear = {"a": dt.PerGroup((-1, 4)), "b": dt.PerGroup((-1, 1))}
    stated = {"calibration": linear, "measurements": rows, "noise_sd": 0.01, "discrepancy": False}
    return problem(**stated | changes), np.corrcoef(a, b)[0, 1]


def test_correlations_have_nearly_the_lkj_prior_and_are_those_of_the_groups_drawn():
    three = dict.fromkeys("abc", dt.PerGroup((-1, 1)))
    compiled = compiled_of(
        many_groups(30, calibration=three, simulator=lambda t, a, b, c: a + b * t + c * t**2)[0]
    )
    values = compiled.parameters.unpack(coordinates(compiled, 4000, spread=1.0))[0]
    shown, spread = compiled.report(values), compiled.population.levels[0].spread(values)
    covariance, sds = spread @ spread.mT, values["group_spread"]
    for name, (i, j) in {"a,b": (0, 1), "a,c": (0, 2), "b,c": (1, 2)}.items():
        torch.testing.assert_close(shown[f"correlation[{name}]"], covariance[:, i, j] / sds[:, i] / sds[:, j])
        assert stats.kstest(shown[f"correlation[{name}]"], stats.beta(2.5, 2.5, -1, 2).cdf).statistic < 0.03
    torch.testing.assert_close(covariance.diagonal(0, 1, 2), sds.square())
