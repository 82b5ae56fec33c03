"""Joint priors, cut priors, held values and constraints, against their known laws."""

import numpy as np
import pytest
from scipy import stats

import dcto_torch as dt

SHARES = dict.fromkeys("abc", (0, 1))
WHOLE = dt.Linear(dict.fromkeys(SHARES, 1), low=1, high=1)


def draws_of(calibration, measured=None, **changes):
    problem = dt.Problem(
        calibration=calibration,
        outputs="y",
        simulator=lambda a, **others: a,
        measurements={"y": [0.0 if measured is None else measured]},
        noise_sd=1e3 if measured is None else 0.5,
        discrepancy=False,
        **changes,
    )
    return dt.calibrate(problem, seed=0, ess=2000).draws


def follows(values, law):
    return stats.kstest(values, law.cdf).statistic < 0.05


@pytest.mark.parametrize(
    "law", [stats.truncnorm(-1, np.inf, 1, 0.5), stats.loguniform(1e-3, 10), stats.triang(0.2), stats.t(5)]
)
def test_a_scipy_prior_is_sampled_as_stated(law):
    assert follows(draws_of({"a": law})["a"], law)


def test_a_joint_normal_prior_gives_the_conjugate_posterior():
    covariance = np.array([[1.0, 1.6], [1.6, 4.0]])
    draws = draws_of({("a", "b"): stats.multivariate_normal([0, 3], covariance)}, measured=1.0)
    gain = covariance[0] / 1.25
    assert follows(draws["b"], stats.norm(3 + gain[1], np.sqrt(4 - gain[1] * 1.6)))
    assert follows(draws["a"], stats.norm(gain[0], np.sqrt(1 - gain[0])))


def test_ordered_parameters_have_the_laws_of_order_statistics():
    draws = draws_of({"a": (0, 1), "b": (0, 1)}, constraints=dt.Linear({"a": 1, "b": -1}, high=0))
    assert (draws["a"] <= draws["b"]).all()
    assert follows(draws["a"], stats.beta(1, 2)) and follows(draws["b"], stats.beta(2, 1))


def test_parameters_that_sum_to_one_are_uniform_on_the_simplex():
    draws = draws_of(SHARES, constraints=WHOLE)[list(SHARES)]
    assert np.allclose(draws.sum(axis=1), 1)
    assert all(follows(draws[name], stats.beta(1, 2)) for name in SHARES)


def test_simulated_mixtures_are_uniform_on_the_simplex():
    runs = dt.simulate(lambda a, b, c: a * b, SHARES, 120, constraints=WHOLE)
    assert np.allclose(runs[list(SHARES)].sum(axis=1), 1)
    assert all(stats.kstest(runs[name], stats.beta(1, 2).cdf).statistic < 0.12 for name in SHARES)


def test_a_mixture_is_designed_swept_and_asked_for_on_its_simplex():
    def blend(a, b, c):
        return {"y": (a - 0.7) ** 2 + (b - 0.6) ** 2 + (c + 0.3) ** 2, "cost": a}

    problem = dt.Problem(design=SHARES, outputs=["y", "cost"], simulator=blend, constraints=WHOLE)
    goals = {"y": dt.Minimize()}
    assert dt.dcto(problem, goals, seed=0).recommended == pytest.approx(
        {"a": 0.55, "b": 0.45, "c": 0}, abs=5e-3
    )
    front = dt.pareto(problem, goals, {"cost": [0.2, 0.4]}, seed=0, ess=100).table
    asked = dt.Campaign(problem, goals, seed=0).ask(3)
    assert np.allclose(front[list(SHARES)].sum(axis=1), 1) and np.allclose(asked.sum(axis=1), 1)
    assert len(asked.drop_duplicates()) == 3


@pytest.mark.parametrize("role", ["design", "calibration"])
def test_constraints_that_leave_nothing_are_refused(role):
    with pytest.raises(dt.InputError, match="constraint"):
        dt.Problem(
            **{role: SHARES},
            outputs="y",
            simulator=lambda a, b, c: a,
            constraints=[WHOLE, dt.Linear({"a": 1, "b": 1}, low=1.2)],
        )


@pytest.mark.parametrize(
    ("roles", "pair"),
    [
        ({"design": {"a": (0, 1)}, "calibration": {"b": (0, 1)}}, "(?=.*design)(?=.*calibration)"),
        ({"design": {"a": (0, 1), "b": dt.Choice(["p", "q"])}}, "categor"),
        ({"calibration": {("a", "b"): stats.multivariate_normal([0, 0])}}, "joint"),
    ],
)
def test_a_constraint_is_refused_where_it_has_no_meaning(roles, pair):
    with pytest.raises(dt.InputError, match=pair):
        dt.Problem(
            **roles, outputs="y", simulator=lambda a, b: a, constraints=dt.Linear({"a": 1, "b": 1}, high=1)
        )
