"""Counts, against SciPy's laws and against quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logsumexp

import dcto_torch as dt
from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import select
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.observations.counts import CountLaw
from dcto_torch.problem.problem import specification_of
from dcto_torch.problem.scaling import Scale
from tests.cases import codes

CPU = torch.device("cpu")
X, Y, TRIALS = (
    np.array([0.0, 0.2, 0.4, 0.6, 0.8, 1.0]),
    np.array([0, 0, 3, 2, 9, 8]),
    np.array([5, 9, 9, 4, 12, 8]),
)
LAWS = {
    "Poisson": (dt.Counts(), lambda m: stats.poisson(m)),
    "dispersed": (dt.Counts(dispersion=0.3), lambda m: stats.nbinom(1 / 0.3, 1 / (1 + 0.3 * m))),
    "binomial": (dt.Counts(trials="n"), lambda p: stats.binom(TRIALS, p)),
}


def problem(noise=None, **changes):
    noise = noise or dt.Counts()
    stated = {
        "controls": ["x"],
        "calibration": {"rate": (0, 1) if noise.trials else (0, 30)},
        "outputs": "y",
        "simulator": lambda x, rate: rate * x,
        "measurements": {"x": X, "y": Y, "n": TRIALS},
        "noise": noise,
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes)


def compiled(stated):
    spec = specification_of(stated)
    return compile_problem(spec, simulator_model_for(spec, CPU), CPU)


@pytest.mark.parametrize("name", LAWS)
def test_with_no_gp_the_likelihood_is_scipys(name):
    model = compiled(problem(LAWS[name][0]))
    values = model.parameters.unpack(torch.tensor([[-1.0], [0.7]], dtype=torch.float64))[0]
    expected = [LAWS[name][1](rate * X).logpmf(Y).sum() for rate in model.report(values)["rate"].tolist()]
    assert (model.log_likelihood(values) + model.log_unit_jacobian).tolist() == pytest.approx(expected)


@given(st.integers(0, 5000), st.floats(-1, 1), st.floats(-8, 0), st.sampled_from(list(LAWS)))
def test_tilted_moments_are_those_of_quadrature(count, miss, log_variance, name):
    trials = torch.tensor(count + 40.0, dtype=torch.float64) if name == "binomial" else None
    law = CountLaw(Scale(0.0, 1.0, "ln" if trials is None else "log-odds"), trials, name == "dispersed")
    value, near = law.values(torch.tensor([count, count + 1], dtype=torch.float64))
    mean, sd = float(near) + miss, np.exp(log_variance / 2)
    grid = np.linspace(mean - 2 - 6 * sd, mean + 2 + 6 * sd, 40_001)
    rates = (np.exp(grid) - 0.01).clip(1e-100)
    own = LAWS[name][1](rates) if trials is None else stats.binom(count + 40, expit(grid))
    logs = own.logpmf(count) + stats.norm.logpdf(grid, mean, sd)
    weights = np.exp(logs - logsumexp(logs))
    move, left = weights @ grid - mean, weights @ (grid - weights @ grid) ** 2
    log_mass, slope, bend = law.tilted(value, *value.new_tensor([mean, sd**2, 0.3 * law.dispersed]))
    assert float(log_mass) == pytest.approx(logsumexp(logs) + np.log(grid[1] - grid[0]), abs=0.01, rel=1e-3)
    assert float(slope) * sd**2 == pytest.approx(move, abs=0.02 * left**0.5)
    assert sd**2 * (1 - float(bend) * sd**2) == pytest.approx(left, rel=0.03)


def test_beside_a_bias_the_likelihood_is_that_of_monte_carlo():
    model = compiled(
        problem(simulator=lambda x, rate: rate * x + 0.5, discrepancy=dt.Discrepancy(sd=0.5, lengthscale=0.3))
    )
    values = model.parameters.unpack(torch.tensor([[-0.5]], dtype=torch.float64))[0]
    rate = float(model.report(values)["rate"])
    covariance = 0.25 * np.exp(-(np.subtract.outer(X, X) ** 2) / (2 * 0.3**2))
    biases = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, 200_000)
    logs = stats.poisson.logpmf(Y, (rate * X + 0.51) * np.exp(biases) - 0.01).sum(1)
    assert float(model.log_likelihood(values)) == pytest.approx(logsumexp(logs) - np.log(len(logs)), abs=0.02)
    mean = Conditional(model, values).marginal(Points.of(torch.tensor(X)[:, None]), "discrepancy")[0]
    width = model.spec.scale_of("y").width
    assert (width * mean[0, 0]).tolist() == pytest.approx(np.exp(logs - logsumexp(logs)) @ biases, abs=0.01)


def test_groups_have_the_likelihood_of_their_own_rates():
    rows = {"x": X, "y": Y, "lot": list("ababab")}
    stated = {"calibration": {"rate": dt.PerGroup((1, 30))}, "measurements": rows, "group": "lot"}
    model = compiled(problem(**stated))
    values = model.parameters.unpack(torch.linspace(-1, 1, model.parameters.dimensions).double()[None])[0]
    shown = model.report(select(values, 0))
    rates = np.array([float(shown[f"rate[{lot}]"]) for lot in rows["lot"]])
    assert float(model.log_likelihood(values)) == pytest.approx(stats.poisson.logpmf(Y, rates * X).sum())


@pytest.fixture(scope="module")
def conjugate():
    prior = torch.distributions.Gamma(2.0, 0.5)
    return dt.calibrate(problem(calibration={"rate": prior}), ess=1000, seed=0), 2 + Y.sum(), 0.5 + X.sum()


def test_a_gamma_prior_gives_the_conjugate_posterior_and_predictions(conjugate):
    fit, shape, exposure = conjugate
    assert fit.summary().loc["rate", ["mean", "sd"]].tolist() == pytest.approx(
        [shape / exposure, shape**0.5 / exposure], rel=0.07
    )
    predicted = fit.predict({"x": [0.0, 0.1, 1.0]}, of="measurement")
    law = stats.nbinom(shape, exposure / (exposure + np.array([0.1, 1.0])))
    assert predicted.iloc[0].tolist() == pytest.approx([0, 0, 0, 0], abs=1e-3)
    assert (predicted[["y_lower", "y_upper"]] % 1 == 0).all(axis=None)
    assert predicted["y_upper"][1:].tolist() == pytest.approx(law.ppf(0.95), abs=1)
    assert predicted["y_sd"][1:].tolist() == pytest.approx(law.std(), rel=0.05)
    score = fit.score({"x": [1.0], "y": [11]}).loc["y", "log_score"]
    assert score == pytest.approx(2 * law.logpmf(11)[1] + np.log(2 * np.pi), abs=0.15)
    assert set(codes(fit)) <= {"not-identified"} and "is a Poisson count" in " ".join(str(fit).split())


@pytest.mark.slow
def test_binomial_counts_are_shown_saved_and_bootstrapped_as_counts(tmp_path):
    fit = dt.calibrate(problem(dt.Counts(trials="n")), "map", resamples=40, seed=0)
    fit.save(tmp_path / "fit.dcto")
    again = dt.load(tmp_path / "fit.dcto", simulator=lambda x, rate: rate * x)
    assert again.problem.measurements[["y", "n"]].to_numpy().T.tolist() == [Y.tolist(), TRIALS.tolist()]
    assert sorted(again.cross_validate().measurements["observed"]) == sorted(Y)
    assert 0.01 < again.draws["rate"].std() < 0.2
    predicted = again.predict({"x": [0.5], "n": [1000]}, of="measurement")
    assert predicted["y_mean"][0] == pytest.approx(1000 * again.predict({"x": [0.5]})["y_mean"][0], rel=0.01)
    with pytest.raises(dt.InputError, match='in a column "n"'):
        again.predict({"x": [0.5]}, of="measurement")


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
def test_counts_go_with_runs_a_bias_a_design_and_a_campaign():
    runs = dt.simulate(lambda x, rate: 1 + rate * x, {"x": (0, 1), "rate": (2, 20)}, 20)
    stated = problem(
        dt.Counts(dispersion=None),
        controls=None,
        design=["x"],
        calibration=["rate"],
        simulator=None,
        runs=runs,
        discrepancy=True,
    )
    fit = dt.calibrate(stated, seed=0)
    assert "dispersion[y]" in fit.summary().index
    assert 0.3 < dt.dcto(fit, {"y": dt.Target(5)}, seed=0).recommended["x"] < 0.9
    campaign = dt.Campaign(
        problem(dt.Counts(trials=12), controls=None, design=["x"]), {"y": dt.Target(0.4)}, seed=0
    )
    campaign.tell(campaign.ask().assign(y=5))
    assert campaign.measurements["y"].tolist() == [*Y, 5] and len(campaign.ask()) == 1


@pytest.mark.parametrize(
    ("noise", "value", "words"),
    [
        (dt.Counts(), -1, 'row 3: "y" is -1. A count is a whole'),
        (dt.Counts(), 2.5, 'row 3: "y" is 2.5. A count is a whole'),
        (dt.Counts(trials="n"), 5, 'row 3: "y" is 5. That is more than its trials'),
        (dt.Counts(), "<2", "row 3: .* cannot be censored"),
    ],
)
def test_what_is_no_count_is_refused_with_its_row(noise, value, words):
    rows = pd.DataFrame({"x": X, "y": [*Y[:3], value, *Y[4:]], "n": TRIALS})
    with pytest.raises(dt.InputError, match=words):
        problem(noise, measurements=rows)


@pytest.mark.parametrize(
    ("changes", "words"), [({"transform": "log"}, "log scale already"), ({"noise_sd": 1}, "noise_sd")]
)
def test_a_second_law_of_error_is_refused(changes, words):
    with pytest.raises(dt.InputError, match=words):
        problem(**changes)
