"""Calibrating with groups, and the checks that leave them out."""

import pickle

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats
from torch.distributions import HalfNormal, Normal

import dcto_torch as dt
from tests.cases import codes

pytestmark = pytest.mark.slow

SIZES, NOISE = (1, 2, 4, 6, 3, 5), 0.5
QUICK = {"seed": 0, "ess": 50, "max_draws": 24}


def line(x, level):
    return level + x


def lots(sizes=SIZES, **changes):
    random, lot = np.random.default_rng(1), np.repeat(np.arange(len(sizes)) + 8, sizes)
    x = random.uniform(size=len(lot))
    y = random.normal(line(x, random.normal(1, 0.8, lot.max() + 1)[lot]), NOISE)
    arguments = {
        "design": {"x": (0, 1)},
        "calibration": {"level": dt.PerGroup(Normal(0.0, 2.0), HalfNormal(1.0))},
        "outputs": "y",
        "simulator": line,
        "measurements": pd.DataFrame(
            {"lot": lot, "x": x, "y": y, "plant": np.where(lot < 11, "north", "south")}
        ),
        "noise_sd": NOISE,
        "group": "lot",
        "discrepancy": False,
    }
    return dt.Problem(**arguments | changes)


@pytest.fixture(scope="module")
def fit():
    return dt.calibrate(lots(), seed=0)


@pytest.fixture(scope="module")
def grid():
    """The posterior of the median and the spread, with the lots' own values integrated out."""
    rows = lots().measurements
    means = (rows["y"] - rows["x"]).groupby(rows["lot"].astype(int)).mean().to_numpy()
    centre, spread = np.meshgrid(np.linspace(-4, 6, 401), np.linspace(0.005, 4, 400))
    errors = NOISE**2 / np.array(SIZES)
    weights = stats.norm(centre[..., None], np.sqrt(spread[..., None] ** 2 + errors)).pdf(means).prod(-1)
    weights *= stats.norm(0, 2).pdf(centre) * stats.norm.pdf(spread)
    first = (centre * errors[0] + means[0] * spread**2) / (errors[0] + spread**2)
    return {"level": centre, "spread[level]": spread, "level[8]": first, "weights": weights / weights.sum()}


@pytest.mark.parametrize("sampler", ["importance", "hmc"])
def test_the_posterior_is_that_of_quadrature_even_for_a_group_of_one_row(fit, grid, sampler):
    fit = dt.calibrate(lots(), sampler="hmc", seed=0) if sampler == "hmc" else fit
    summary = fit.summary()
    assert fit.sampler == sampler
    assert list(summary.index) == ["level", "spread[level]", *(f"level[{lot}]" for lot in range(8, 14))]
    for name in ("level", "spread[level]", "level[8]"):
        mean, row = (grid["weights"] * grid[name]).sum(), summary.loc[name]
        assert abs(row["mean"] - mean) < 4 * row["sd"] / row["ess"] ** 0.5
        if name != "level[8]":
            assert row["sd"] == pytest.approx(
                np.sqrt((grid["weights"] * (grid[name] - mean) ** 2).sum()), rel=0.08
            )
    assert codes(fit) == []


def test_a_named_group_is_predicted_as_itself_and_any_other_as_a_new_one(fit, grid):
    predicted = fit.predict({"x": [0.0] * 4, "lot": ["new", 11, None, 11.0]})
    assert (
        predicted["y_mean"][1]
        == predicted["y_mean"][3]
        == pytest.approx(fit.draws["level[11]"].mean(), abs=0.05)
    )
    assert predicted["y_sd"][1] == pytest.approx(fit.draws["level[11]"].std(), rel=0.2)
    mean = (grid["weights"] * grid["level"]).sum()
    sd = np.sqrt((grid["weights"] * ((grid["level"] - mean) ** 2 + grid["spread[level]"] ** 2)).sum())
    assert predicted["y_sd"][0] == pytest.approx(sd, rel=0.1)
    np.testing.assert_allclose(predicted.iloc[[0, 2]], fit.predict({"x": [0.0, 0.0]}))


def test_the_pyro_model_has_the_same_density(fit):
    rows, z = lots().measurements, torch.linspace(-1, 1, 6, dtype=torch.float64)
    given = {"level": torch.tensor(0.7), "spread[level]": torch.tensor(0.5), "group_effects": z}
    trace = pyro.poutine.trace(pyro.condition(fit.pyro_model, given)).get_trace()
    own = (0.7 + 0.5 * z.numpy())[rows["lot"].astype(int) - 8]
    exact = stats.norm(own + rows["x"], NOISE).logpdf(rows["y"]).sum() + stats.norm.logpdf(z).sum()
    assert float(trace.log_prob_sum()) == pytest.approx(
        exact + stats.norm(0, 2).logpdf(0.7) + stats.halfnorm.logpdf(0.5)
    )
    assert float(trace.nodes["level[13]"]["value"]) == pytest.approx(1.2)


def test_the_share_counts_the_groups_and_the_noise(fit, grid):
    design = dt.dcto(fit, {"x": dt.Minimize(), "y": dt.Above(-0.5, 0.8, share=0.9)}, seed=0, ess=50)
    margin = grid["level"] + design.recommended["x"] + 0.5
    shares = stats.norm.cdf(margin / np.hypot(grid["spread[level]"], NOISE))
    assert 0 < design.recommended["x"] < 1
    assert grid["weights"][shares >= 0.9].sum() == pytest.approx(0.8, abs=0.04)
    assert design.expected.loc["y", "share"] == pytest.approx((grid["weights"] * shares).sum(), abs=0.01)
    assert "most of the room is the difference from one lot to the next" in " ".join(str(design).split())


def test_a_score_is_that_of_the_predictions(fit):
    table = pd.DataFrame({"x": [0.1, 0.5, 0.9], "lot": [11, 11, 11], "y": [1.0, 9.0, np.nan]})
    predicted, scores = fit.predict(table[:2], "measurement"), fit.score(table).loc["y"]
    errors = table["y"][:2] - predicted["y_mean"]
    assert scores["count"] == 2 and scores["rmse"] == scores["rmse_simulator"] == pytest.approx(
        (errors**2).mean() ** 0.5
    )
    assert scores["coverage"] == table["y"][:2].between(predicted["y_lower"], predicted["y_upper"]).mean()
    gaussian = -((errors[0] / predicted["y_sd"][0]) ** 2) - 2 * np.log(predicted["y_sd"][0])
    assert fit.score(table[:1])["log_score"].item() == pytest.approx(gaussian, abs=0.1)


def test_each_group_has_its_panel_and_all_survives_saving(fit, tmp_path):
    assert [axes.get_title("left") for axes in fit.plot("fit").axes] == [f"lot {lot}" for lot in range(8, 14)]
    assert len(fit.plot("fit", by="plant").axes) == 2
    assert [len(fit.plot(kind).axes) for kind in ("population", "residuals")] == [1, 3]
    fit.save(tmp_path / "lots.dcto")
    loaded, points = dt.load(tmp_path / "lots.dcto", line), {"x": [0.2, 0.4], "lot": [9, 99]}
    pd.testing.assert_frame_equal(loaded.predict(points), fit.predict(points))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    loaded.report(tmp_path / "lots.html")
    assert "The population" in (tmp_path / "lots.html").read_text()


def test_curves_are_drawn_where_they_were_measured():
    t = np.tile(np.linspace(0.1, 1, 9), 2)
    table = pd.DataFrame({"t": t, "heat": np.repeat([1, 5], 9), "y": t * np.repeat([2, 4], 9)})
    problem = dt.Problem(
        controls=["t", "heat"],
        outputs="y",
        simulator=lambda t, heat: t * heat,
        measurements=table,
        noise_sd=0.1,
        discrepancy=False,
    )
    drawn = [axes.lines[-1].get_ydata() for axes in dt.calibrate(problem).plot("fit").axes]
    np.testing.assert_allclose(np.concatenate(drawn), table["y"])


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"sizes": (6,)}, "not-identified", "Only 1 value of lot"),
        ({"sizes": (1,) * 8, "noise_sd": None}, "confounded", "measured once"),
        (
            {"calibration": {"level": dt.PerGroup((-3, 3), HalfNormal(0.03))}, "noise_sd": 0.05},
            "on-bound",
            "holding it back",
        ),
    ],
)
def test_a_population_that_cannot_be_learned_says_why(changes, code, words):
    assert any(
        f.code == code and words in f.message for f in dt.calibrate(lots(**changes), **QUICK).verdict()
    )


def test_without_measurements_the_population_is_its_prior():
    problem = lots(measurements=None, calibration={"level": dt.PerGroup(1.0, 0.2)})
    predicted = dt.calibrate(problem, seed=0).predict({"x": [0.0]}).iloc[0]
    np.testing.assert_allclose(predicted[["y_lower", "y_upper"]], stats.lognorm(0.2).ppf([0.05, 0.95]), 0.01)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: lots(group=None), "is PerGroup, but the problem has no group"),
        (lambda: lots(group="x"), "has another role"),
        (lambda: lots(group="batch"), 'no column "batch"'),
        (lambda: lots(measurements={"lot": ["a", ""], "x": [0, 1], "y": [1, 2]}), '"lot" is empty'),
        (lambda: lots(design={"x": dt.PerGroup((0, 1))}), "only for a variable in calibration"),
        (lambda: lots(group=["lot", "lot"]), 'names "lot" twice'),
        (lambda: lots(group={"plant", "lot"}), "with the outer first"),
        (lambda: lots(group=["lot", "plant"]), 'put "plant" before "lot"'),
        (lambda: lots(calibration={"level": dt.PerGroup((0, 1), {"lots": 1})}), "not a level of group"),
        (lambda: lots(calibration={"level": dt.PerGroup((0, 1), {"lot": 0})}), "0 at every level"),
        (lambda: lots(noise_sd=None, noise_covariance=np.eye(21) + 0.1), "must be independent of the next"),
        (lambda: lots(discrepancy="robust"), "independent only when that bias is given"),
        (lambda: lots(constraints=dt.Linear({"level": 1}, low=0)), "constraint cannot go with PerGroup"),
        (lambda: dt.calibrate(lots(), "map"), 'method="map" cannot go with group'),
        (lambda: dt.PerGroup((0, 1), spread=-1), "spread of pergroup is -1"),
    ],
)
def test_what_cannot_go_with_groups_is_refused_by_name(attempt, words):
    with pytest.raises(dt.InputError, match=f"(?i){words}"):
        attempt()


def log_evidence_of(rows, spreads):
    """Given the spreads by level, the lots are one Gaussian about a median whose prior is N(0, 2²)."""
    covariance = 4 + NOISE**2 * np.eye(len(rows))
    for level, spread in spreads.items():
        covariance = covariance + spread**2 * np.equal.outer(*[rows[level].to_numpy()] * 2)
    return stats.multivariate_normal(rows["x"], covariance).logpdf(rows["y"])


def test_the_evidence_is_that_of_quadrature_over_the_spread(fit):
    spreads = np.linspace(0.01, 4, 200)
    each = [log_evidence_of(lots().measurements, {"lot": spread}) for spread in spreads]
    exact = np.log(np.trapezoid(np.exp(each) * stats.halfnorm.pdf(spreads), spreads))
    assert fit.log_evidence == pytest.approx(exact, abs=0.1)
    assert pickle.loads(pickle.dumps(fit)).summary().equals(fit.summary())


def test_smc_gives_the_same_posterior(fit):
    tempered = dt.calibrate(lots(), sampler="smc", **QUICK)
    assert tempered.sampler == "smc"
    assert ((tempered.draws.mean() - fit.draws.mean()).abs() < 0.35 * fit.draws.std()).all()


def gaussian_prediction(rows, plant, both):
    """The mean and sd of a lot's level."""
    same = [
        np.equal.outer(*[np.append(rows[name], own)] * 2) for name, own in (("plant", plant), ("both", both))
    ]
    prior = 4 + 0.6**2 * same[0] + 0.4**2 * same[1]
    gains = np.linalg.solve(prior[:-1, :-1] + NOISE**2 * np.eye(len(rows)), prior[-1, :-1])
    return gains @ (rows["y"] - rows["x"]), np.sqrt(prior[-1, -1] - gains @ prior[-1, :-1])
