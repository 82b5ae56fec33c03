"""Several experiments in one calibration."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.infer import Predictive
from scipy import stats
from torch.distributions import LogNormal, MultivariateNormal, Normal

import dcto_torch as dt
from dcto_torch.problem.experiments import with_shared_priors
from dcto_torch.problem.problem import specification_of
from tests.cases import codes

X = np.linspace(0, 2, 12)
Y = 1.5 * X - 0.4 + 0.1 * stats.norm.ppf(np.random.default_rng(0).permutation(np.arange(0.5, 12) / 12))
PRIORS = {"a": Normal(1.0, 1.0), "b": Normal(0.0, 0.5)}
QUIET = {"noise_sd": 0.1, "discrepancy": False}


def line(x, a, b):
    return a * x + b


def rig(rows=slice(None), y=Y, **changes):
    stated = {"controls": {"x": (0, 2)}, "calibration": PRIORS, "outputs": "y", "simulator": line, **QUIET}
    return dt.Problem(**stated | {"measurements": {"x": X[rows], "y": y[rows]}} | changes)


def emulated(low=0.5, high=2.5, **changes):
    """It only lists the slope, and has runs of it from `low` to `high`."""
    runs = pd.DataFrame({"a": np.linspace(low, high, 8)}).assign(z=lambda runs: runs.a**2)
    stated = {"calibration": ["a"], "outputs": "z", "runs": runs, "measurements": {"z": [2.2, 2.3]}, **QUIET}
    return dt.Problem(**stated | changes)


def shared(**problems):
    specs = with_shared_priors({name: specification_of(each) for name, each in problems.items()})
    return [spec.variables["a"] for spec in specs.values()]


@pytest.fixture(scope="module")
def halves():
    return dt.calibrate({"even": rig(slice(0, None, 2)), "odd": rig(slice(1, None, 2))}, ess=1000, seed=0)


@pytest.fixture(scope="module")
def mixed():
    """A function with a bias, an emulator, and a design that was never measured."""
    part = dt.Problem(design={"d": (0, 3)}, calibration={"a": (0, 3)}, outputs="w", simulator=scaled)
    curves = rig(calibration={"a": (0, 3), "b": (-1, 1)}, noise_sd=None, discrepancy=dt.Discrepancy(sd=0.05))
    return dt.calibrate({"curves": curves, "impact": emulated(), "part": part}, ess=200, seed=0)


def scaled(d, a):
    return a * d


def test_a_table_split_in_two_has_the_conjugate_posterior_and_evidence_of_the_whole(halves):
    design, mean, prior = np.c_[X, X**0], np.array([1.0, 0.0]), np.diag([1, 0.25])
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 0.01)
    centre, sds = (
        covariance @ (np.linalg.solve(prior, mean) + design.T @ Y / 0.01),
        np.diag(covariance) ** 0.5,
    )
    summary = halves.summary()
    assert list(summary.index) == ["a", "b"] and codes(halves) == []
    assert (abs(summary["mean"] - centre) < 0.15 * sds).all()
    assert summary["sd"].tolist() == pytest.approx(sds, rel=0.1)
    evidence = stats.multivariate_normal(design @ mean, design @ prior @ design.T + 0.01 * np.eye(12)).logpdf(
        Y
    )
    assert halves.log_evidence == pytest.approx(evidence, abs=0.08)
    assert halves["odd"].log_evidence == halves.log_evidence


@pytest.mark.slow
def test_the_map_estimate_of_a_split_table_is_that_of_the_whole():
    options = {"method": "map", "uncertainty": "jackknife", "seed": 0}
    whole, split = (
        dt.calibrate(rig(), **options),
        dt.calibrate({"p": rig(slice(5)), "q": rig(slice(5, None))}, **options),
    )
    for fit in (split, split["q"]):
        assert fit.summary()["mean"].tolist() == pytest.approx(whole.summary()["mean"].tolist(), abs=2e-3)
        assert fit.summary()["sd"].tolist() == pytest.approx(whole.summary()["sd"].tolist(), rel=0.1)


@pytest.mark.slow
def test_constants_keep_their_names_and_the_rest_take_their_experiments(mixed):
    assert list(mixed) == ["curves", "impact", "part"] and isinstance(mixed, dt.Calibration)
    rows = ["discrepancy_lengthscale[y, x]", "noise_sd[y]"]
    assert list(mixed.summary().index) == ["a", "b", *(f"curves: {each}" for each in rows)]
    assert list(mixed["curves"].draws) == ["a", "b", *rows] and list(mixed["impact"].draws) == ["a"]
    assert mixed["curves"].draws["noise_sd[y]"].equals(mixed.draws["curves: noise_sd[y]"])
    assert mixed["part"].summary().loc["a"].equals(mixed.summary().loc["a"])
    assert {"a", "curves: noise_sd[y]"} <= set(mixed.to_arviz().posterior)
    assert mixed.cross_validate().scores.index.get_level_values("output").tolist() == [
        "impact: z",
        "curves: y",
        "impact: z",
    ]


def test_an_unmeasured_problem_predicts_and_designs_with_the_joint_draws(mixed):
    a = mixed.summary().loc["a"]
    predicted = mixed["part"].predict({"d": [2.0]}, of="simulator").iloc[0]
    assert mixed["part"].predict({"d": [2.0]})["w_sd"].item() > predicted["w_sd"]
    assert predicted["w_mean"] == pytest.approx(2 * a["mean"], abs=0.6 * a["sd"])
    assert predicted["w_sd"] == pytest.approx(2 * a["sd"], rel=0.25)
    design = dt.dcto(mixed["part"], {"w": dt.Target(3.0)}, ess=50, seed=0)
    assert design.recommended["d"] == pytest.approx(3 / a["mean"], rel=0.01)
    assert 'together with "curves" and "impact"' in " ".join(str(design).split())


def test_what_belongs_to_one_experiment_says_how_to_take_one(mixed):
    for ask in (
        lambda: mixed.predict({"x": [1]}),
        lambda: mixed.model,
        lambda: dt.dcto(mixed, {"w": dt.Target(3)}),
    ):
        with pytest.raises(dt.InputError, match=r'several experiments.*fit\["curves"\]'):
            ask()
    with pytest.raises(dt.InputError, match="curves"):
        mixed["curve"]


def test_the_pyro_model_predicts_each_experiments_measurements(mixed):
    draws = {name: torch.tensor(mixed.draws[name].to_numpy()[:5]) for name in mixed.draws}
    means = Predictive(mixed.pyro_model, draws)()
    assert means["curves: y_mean"].squeeze().mean(0).tolist() == pytest.approx(1.5 * X - 0.4, abs=0.15)
    assert means["impact: z_mean"].flatten(1)[:, 0].tolist() == pytest.approx(draws["a"] ** 2, abs=0.02)


def test_the_whole_and_each_part_open_as_they_were_saved(mixed, tmp_path):
    mixed.save(tmp_path / "whole.dcto")
    with pytest.raises(dt.InputError, match=r'For "part".*scaled.*dict by their names'):
        dt.load(tmp_path / "whole.dcto", simulator={"curves": line})
    for again in (
        dt.load(tmp_path / "whole.dcto", {"curves": line, "part": scaled}),
        pickle.loads(pickle.dumps(mixed)),
    ):
        assert str(again) == str(mixed) and again.draws.equals(mixed.draws)
        pd.testing.assert_frame_equal(
            again["curves"].predict({"x": [1]}), mixed["curves"].predict({"x": [1]})
        )
    mixed["impact"].save(tmp_path / "part.dcto")
    part = dt.load(tmp_path / "part.dcto")
    assert str(part) == str(mixed["impact"])
    with pytest.raises(dt.InputError, match="rest on curves and part too"):
        part.log_evidence  # noqa: B018


@pytest.mark.slow
def test_the_report_and_the_plots_show_every_experiment(mixed, tmp_path):
    mixed.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(
        text in page for text in ("a, impact alone", "a, together", "curves: the fit", "part: the model")
    )
    axes = mixed.plot("experiments").axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["curves", "impact", "together"]
    assert {axes.get_title("left").partition(":")[0] for axes in mixed.plot("fit").axes} == set(mixed)


def test_a_refit_without_some_rows_keeps_the_other_experiments():
    """The three rows alone, less one, could not place the line."""
    few = rig(measurements={"x": X[:3], "y": Y[:3], "day": list("pqq")})
    fit = dt.calibrate({"few": few, "many": rig(slice(3, None))}, ess=100, seed=0)
    assert fit["few"].cross_validate(by="day").measurements["sd"].max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("noise_sd", [0.1, None])
def test_a_conflict_names_the_constant_and_the_problems(noise_sd):
    other = rig(y=Y[::-1] - 1.5 * X[::-1] + 2.3 * X, noise_sd=noise_sd)
    fit = dt.calibrate({"spring": rig(noise_sd=noise_sd), "autumn": other}, ess=100, seed=0)
    (finding,) = (each for each in fit.verdict() if each.code == "experiments-disagree")
    assert finding.message.startswith('No value of a suits "spring" and "autumn"')
    assert finding in fit["autumn"].verdict()


def test_a_conflict_over_a_sum_is_seen_though_each_constant_alone_could_suit_both():
    first, second = (
        rig(measurements={"x": [1.0] * 4, "y": total + Y[:4] - 1.5 * X[:4]}) for total in (1.0, 1.6)
    )
    (finding,) = (
        f for f in dt.calibrate({"p": first, "q": second}, ess=100, seed=0).verdict() if "disagree" in f.code
    )
    assert finding.message.startswith('No values of a and b suit "p" and "q"')


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ((0, 2), (0.5, 2)),
        (dt.Log(1, 9), (1, 2.5)),
        (1.2, (1.2, 1.2)),
        (Normal(1.0, 1.0), (0.5, 2.5)),
        (LogNormal(0.0, 1.0), (0.5, 2.5)),
    ],
)
def test_a_problem_that_lists_a_name_takes_the_prior_within_its_runs(stated, expected):
    own, listed = shared(own=rig(calibration={"a": stated, "b": (-1, 1)}), listed=emulated())
    assert own.bounds == listed.bounds == pytest.approx(expected) and own.is_log == listed.is_log


def test_a_distribution_that_is_cut_to_the_runs_keeps_its_shape_and_is_saved(tmp_path):
    fit = dt.calibrate({"p": rig(measurements=None), "q": emulated(measurements=None)}, ess=1000, seed=0)
    assert fit.draws["a"].quantile([0.1, 0.5, 0.9]).tolist() == pytest.approx(
        stats.truncnorm(-0.5, 1.5, 1).ppf([0.1, 0.5, 0.9]), abs=0.1
    )
    fit.save(tmp_path / "cut.dcto")
    assert dt.load(tmp_path / "cut.dcto", line).draws.equals(fit.draws)


def test_a_range_from_zero_is_not_said_to_span_decades_once_runs_have_cut_it():
    own = rig(calibration={"a": (0, 2), "b": (-1, 1)}, measurements=None)
    fit = dt.calibrate({"p": own, "q": emulated(1e-5, 2, measurements=None)}, ess=20, seed=0)
    assert fit.draws["a"].min() > 1e-5 and "wide-range" not in codes(fit)


def test_listed_by_all_it_spans_the_runs_that_they_share():
    assert [each.bounds for each in shared(p=emulated(0, 2), q=emulated(1, 3))] == [(1, 2), (1, 2)]


def test_one_prior_in_two_spellings_is_the_same():
    first, second = shared(p=rig(), q=rig(calibration={"a": stats.norm(1, 1), "b": Normal(0.0, 0.5)}))
    assert first.low == pytest.approx(second.low)


def test_a_joint_prior_and_a_constraint_hold_for_every_experiment():
    tied = MultivariateNormal(torch.tensor([1.5, 0.0]), torch.tensor([[0.04, 0.018], [0.018, 0.01]]))
    joint = dt.calibrate(
        {"q": emulated(measurements=None), "p": rig(calibration={("a", "b"): tied}, measurements=None)},
        seed=0,
    )
    assert joint.draws["a"].corr(joint.draws["b"]) == pytest.approx(0.9, abs=0.05)
    capped = rig(
        calibration={"a": (0.5, 2.5), "b": (0, 1)},
        constraints=dt.Linear({"a": 1, "b": 1}, high=1),
        measurements=None,
    )
    assert (
        dt.calibrate({"q": emulated(measurements=None), "p": capped}, ess=50, seed=0)["q"].draws["a"].max()
        < 1
    )


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"a": (0, 2)}, {"a": (0, 3)}, '"a" has one prior in "hot" and another in "cold"'),
        ({"a": (1, 9)}, {"a": dt.Log(1, 9)}, '"a" has one prior in "hot" and another in "cold"'),
        (
            {"a": Normal(1.0, 1.0)},
            {"a": Normal(1.0, 1.1)},
            '"a" has one prior in "hot" and another in "cold"',
        ),
        ({"a": (3, 4)}, None, r'"a" do not overlap.*in the runs of "cold".*by the prior of "hot"'),
        ({"a": Normal(9.0, 0.1)}, None, r'"a" do not overlap.*by the prior of "hot".*in the runs of "cold"'),
        ({"a": dt.Varying((0, 2), over="x")}, {"a": (0, 2)}, '"a" is Varying.* in "hot" and in "cold"'),
    ],
)
def test_priors_that_cannot_be_one_name_both_problems(first, second, message):
    cold = emulated() if second is None else rig(calibration=PRIORS | second)
    with pytest.raises(dt.InputError, match=message):
        dt.calibrate({"hot": rig(calibration=PRIORS | first), "cold": cold})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict, "empty"),
        (lambda: {"p": rig(), "q": 3}, '"q" is int'),
        (lambda: {1: rig()}, "text"),
        (lambda: [rig()], "a dict"),
    ],
)
def test_experiments_must_be_problems_by_name(given, message):
    with pytest.raises(dt.InputError, match=message):
        dt.calibrate(given())


@pytest.mark.slow
def test_an_expensive_experiment_gives_the_posterior_of_its_function():
    def fit(simulator):
        other = dt.Problem(
            calibration={"a": PRIORS["a"]},
            outputs="z",
            simulator=simulator,
            measurements={"z": [2.6, 2.7]},
            **QUIET,
        )
        return dt.calibrate({"curves": rig(), "impact": other}, seed=0)

    direct, budgeted = fit(lambda a: a**2), fit(dt.Expensive(lambda a: a**2, budget=15))
    ours, theirs = budgeted.summary().loc["a"], direct.summary().loc["a"]
    assert ours["mean"] == pytest.approx(theirs["mean"], abs=0.3 * theirs["sd"])
    assert ours["sd"] == pytest.approx(theirs["sd"], rel=0.2)
    assert 4 <= len(budgeted["impact"].problem.runs) <= 15
