import copy

import numpy as np
import pandas as pd
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.acquisition import ContourExpectedImprovement, Implausibility, LogContourExpectedImprovement
from dcto_torch.examples.isolator import vibration
from dcto_torch.models.botorch.moments import alike_groups

POINTS = pd.DataFrame({"x": [0.1, 0.5, 0.9], "t": [0.3, 1.7, 1.0]})


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


X = tensor(POINTS)


def two_outputs(x, t, k):
    """In very different units: one is tiny, and the other has a huge offset."""
    return {"tiny": 1e-7 * (k * x + t), "huge": 1e8 + k * t * t - x}


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(0)
    x, t = rng.random(6), 2 * rng.random(6)
    truth = two_outputs(x, t, 1.3)
    rows = {
        "x": x,
        "t": t,
        "tiny": truth["tiny"] + 2e-8 * rng.normal(size=6),
        "huge": truth["huge"] + 0.3 * x,
    }
    problem = dt.Problem(
        controls={"x": (0, 1)},
        design={"t": (0, 2)},
        calibration={"k": (0, 3)},
        outputs=["tiny", "huge"],
        simulator=two_outputs,
        measurements=rows,
        noise_sd={"tiny": 2e-8, "huge": 0.3},
    )
    return dt.calibrate(problem, ess=100, seed=0)


@pytest.fixture(scope="module")
def isolator():
    return dt.calibrate(vibration(), ess=100, seed=0)


def predicted(fit, statistic, **options):
    table = fit.predict(POINTS, **options)
    return tensor(table[[f"{name}_{statistic}" for name in fit.problem.outputs]])


def assert_same(actual, expected, rtol=1e-6):
    assert_close(actual, expected, rtol=rtol, atol=0)


def correlation(covariance):
    sd = covariance.diagonal().sqrt()
    return covariance / sd / sd[:, None]


@pytest.mark.parametrize("of", ["reality", "measurement"])
def test_the_mixture_has_the_mean_and_variance_of_predict_in_any_units(pair, of):
    for model in (pair.model, pair.model.unpooled()):
        posterior = model.posterior(X, observation_noise=of == "measurement")
        assert_same(posterior.mixture_mean, predicted(pair, "mean", of=of), 1e-12)
        assert_same(posterior.mixture_variance.sqrt(), predicted(pair, "sd", of=of))
    matched = pair.model.moment_matched().posterior(X, observation_noise=of == "measurement")
    assert_same(matched.mean, predicted(pair, "mean", of=of), 1e-12)
    assert_same(matched.variance.sqrt(), predicted(pair, "sd", of=of))


def test_the_mixture_covariance_is_that_of_its_samples_across_points_and_outputs(pair):
    # A small bias leaves the outputs tied together by the parameter that they share.
    pair = dt.calibrate(pair.problem.replace(discrepancy=dt.Discrepancy(precision=100)), ess=100, seed=0)
    samples = SobolQMCNormalSampler(torch.Size([256]), seed=0)(pair.model.unpooled().posterior(X))
    expected = correlation(samples.flatten(0, 1).flatten(1).T.cov())
    assert expected[0::2, 1::2].abs().max() > 0.1
    assert_close(correlation(pair.model.posterior(X).mixture_covariance_matrix), expected, atol=0.02, rtol=0)


@pytest.mark.slow
def test_pooling_keeps_the_quantiles_near_those_of_all_the_draws(isolator):
    points = pd.DataFrame({"mass": [0.8, 1.0, 1.1], "gain": [5.0, 60.0, 90.0]})
    table, level = isolator.predict(points), tensor(0.95)
    exact = isolator.model.unpooled().posterior(tensor(points)).quantile(level)[:, 0]
    assert_same(exact, tensor(table["damping_upper"]), 1e-4)
    pooled = isolator.model.posterior(tensor(points)).quantile(level)[:, 0]
    assert ((pooled - exact).abs() < 0.2 * tensor(table["damping_sd"])).all()


@given(st.integers(1, 200), st.integers(0, 100))
def test_groups_are_equal_and_hold_each_draw_once(count, seed):
    groups = alike_groups(tensor(np.random.default_rng(seed).normal(size=(count, 3))))
    assert groups.flatten().sort().values.tolist() == list(range(count))
    assert len(groups) >= min(count, 8)


def test_two_modes_are_not_pooled_together():
    features = tensor(np.tile([[0.0], [5.0]], (100, 1)) + np.random.default_rng(0).normal(0, 0.1, (200, 1)))
    assert features[alike_groups(features)].std(1).max() < 0.2


def test_batches_of_any_shape_agree_with_single_points(pair):
    batch = X.reshape(3, 1, 1, 2).expand(3, 400, 1, 2)
    posterior = pair.model.posterior(batch)
    assert posterior.mean.shape == (3, 400, *pair.model.batch_shape, 1, 2)
    assert_same(posterior.mixture_variance[:, -1, 0], pair.model.posterior(X).mixture_variance)


def test_the_posterior_is_differentiable_in_the_points(isolator):
    def moments(points):
        posterior = isolator.model.posterior(points)
        return posterior.mixture_mean, posterior.mixture_variance.log()

    assert torch.autograd.gradcheck(moments, tensor([[0.9, 30.0]]).requires_grad_(), eps=1e-4, rtol=1e-2)


def test_outputs_can_be_chosen_transformed_and_given_their_own_noise(pair):
    model = copy.deepcopy(pair.model)
    whole = model.posterior(X)
    for part in (model.posterior(X, output_indices=[1]), model.subset_output([1]).posterior(X)):
        assert_same(part.mixture_variance, whole.mixture_variance[:, 1:])
    noise = tensor([[1e-15, 2.0]]).expand(4, 3, 2)
    noisy = model.posterior(X.expand(4, 3, 2), observation_noise=noise)
    assert_same(noisy.mixture_variance, whole.mixture_variance + noise)

    weights = tensor([1.0, -1e-7])
    summed = model.posterior(X, posterior_transform=ScalarizedPosteriorTransform(weights))
    combine = torch.kron(torch.eye(3, dtype=torch.float64), weights[None])
    assert_same(
        summed.mixture_variance[:, 0],
        (combine @ whole.mixture_covariance_matrix @ combine.T).diagonal(),
        1e-5,
    )


def test_conditioning_agrees_with_calibrating_again(pair):
    new = pd.DataFrame(
        {"x": [0.9, 0.4], "t": [1.9, 1.6], "tiny": [3.3e-7, np.nan], "huge": [1e8 + 4.6, 1e8 + 3.4]}
    )
    again = dt.calibrate(
        pair.problem.replace(measurements=pd.concat([pair.problem.measurements, new])), seed=1
    )
    sites, values = tensor(new[["x", "t"]]), tensor(new[["tiny", "huge"]])
    mean, sd = predicted(again, "mean"), predicted(again, "sd")
    assert ((predicted(pair, "mean") - mean).abs() > sd).any()

    at_once = pair.model.condition_on_observations(sites, values)
    in_turn = pair.model.condition_on_observations(sites[:1], values[:1])
    in_turn = in_turn.condition_on_observations(sites[1:], values[1:])
    for posterior in (at_once.posterior(X), in_turn.posterior(X)):
        assert ((posterior.mixture_mean - mean).abs() < 0.4 * sd).all()
        assert_same(posterior.mixture_variance.sqrt(), sd, 0.25)
    assert_same(pair.model.posterior(X).mixture_mean, predicted(pair, "mean"), 1e-12)


def test_conditioning_teaches_a_model_that_has_no_discrepancy_and_warns_when_few_draws_are_left():
    problem = dt.Problem(
        design={"t": (0, 2)}, calibration={"k": (0, 3)}, outputs="y", simulator=lambda t, k: k * t
    )
    model, one = dt.calibrate(problem, ess=100, seed=0).model, tensor([[1.0]])
    posterior = model.condition_on_observations(one, 2 * one, noise=0.04 * one).posterior(2 * one)
    assert float(posterior.mixture_mean) == pytest.approx(4.0, abs=0.15)
    assert float(posterior.mixture_variance.sqrt()) == pytest.approx(0.4, rel=0.25)
    with pytest.warns(UserWarning, match="calibrate again"):
        model.condition_on_observations(one, 2 * one, noise=1e-6 * one)


def test_fantasies_of_the_matched_view_keep_the_law_of_total_variance(pair):
    model = pair.model.moment_matched()
    fantasy = model.fantasize(X[1:2], SobolQMCNormalSampler(torch.Size([512]), seed=0))
    before, after = model.posterior(X), fantasy.posterior(X)
    assert fantasy.batch_shape == (512,)
    assert (after.variance[0, 1] < 0.9 * before.variance[1]).all()
    assert_same(after.variance[0] + after.mean.var(0), before.variance, 0.02)


STOCK = {
    "qLogEI": lambda model, seen: acquisition.qLogExpectedImprovement(model, tensor(0.6)),
    "qLogNEI": lambda model, seen: acquisition.qLogNoisyExpectedImprovement(model, seen),
    "qUCB": lambda model, seen: acquisition.qUpperConfidenceBound(model, 2.0),
    "mean": lambda model, seen: acquisition.PosteriorMean(model),
}


@pytest.fixture(scope="module")
def rig(shared_data):
    files = {name: shared_data / f"vibration_{name}.csv" for name in ("runs", "measurements")}
    names = {"controls": ["mass"], "calibration": ["modulus"], "design": ["gain"], "outputs": ["damping"]}
    return dt.calibrate(dt.Problem(**names, **files), ess=100, seed=0)


@pytest.mark.parametrize("name", STOCK)
def test_stock_acquisitions_find_the_most_damping_at_a_light_mass_and_a_high_gain(rig, name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        seen = tensor(rig.problem.measurements[["mass", "gain"]])
        function = STOCK[name](rig.model, seen)
        (best,), _ = optimize_acqf(function, rig.bounds, q=1, num_restarts=2, raw_samples=32)
        assert best[0] < 0.8 and best[1] > 90
        assert function(seen[:, None]).isfinite().all()


def test_the_spread_between_draws_reaches_acquisitions_through_the_matched_view(pair):
    spread = PosteriorStandardDeviation(pair.model.moment_matched().subset_output([1]))
    assert_same(spread(X[:, None]), predicted(pair, "sd")[:, 1])


def test_contour_acquisitions_and_implausibility_find_a_level_of_the_calibrated_model():
    # With a bias of one size the doubt is alike at all gains, so only the level draws the improvement.
    isolator = dt.calibrate(
        vibration().replace(discrepancy=dt.Discrepancy(relative=0, drift=0)), ess=100, seed=0
    )
    gains = torch.linspace(0, 98, 99, dtype=torch.float64)
    points = torch.stack([torch.full_like(gains, 0.9653), gains], -1)[:, None]
    model = isolator.model
    improvement = ContourExpectedImprovement(model, 0.3)(points)
    log_improvement = LogContourExpectedImprovement(model, 0.3)(points)
    implausibility = Implausibility(model, 0.3)(points)
    for best in (improvement.argmax(), log_improvement.argmax(), implausibility.argmin()):
        assert 38 < gains[best] < 53
    assert_close(log_improvement.exp(), improvement)
    table = isolator.predict({"mass": 0.9653, "gain": gains})
    assert_same(implausibility, tensor((table["damping_mean"] - 0.3).abs() / table["damping_sd"]), 1e-5)


def test_hypervolume_improvement_finds_the_front_of_the_blade(shared_data, monkeypatch):
    # BoTorch would spend over a minute compiling a kernel that only makes this faster.
    monkeypatch.setattr(logei, "_try_load_fused_kernel", lambda: None, raising=False)
    runs = pd.read_csv(shared_data / "blade_runs.csv").iloc[::5]
    problem = dt.Problem(
        controls=["temperature"],
        design=["volume_fraction", "thickness"],
        outputs=["deflection", "cost"],
        runs=runs,
    )
    fit, reference = dt.calibrate(problem, seed=0), tensor([-0.9, -400.0])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        function = logei.qLogExpectedHypervolumeImprovement(
            fit.model,
            reference,
            FastNondominatedPartitioning(reference, tensor([[-0.819, -96.8], [-0.6588, -352.0]])),
            objective=WeightedMCMultiOutputObjective(tensor([-1.0, -1.0]), [0, 1]),
        )
        (best,), _ = optimize_acqf(function, fit.bounds, 1, 2, 32, fixed_features={0: 280.0})
    assert float(best[1]) == pytest.approx(0.6, abs=0.02) and 10 <= best[2] < 20


def test_bad_shapes_are_refused_in_words(pair):
    with pytest.raises(dt.InputError, match=r"q x 2, of x, t"):
        pair.model.posterior(X[:, :1])
    with pytest.raises(dt.InputError, match="must be 3 x 2"):
        pair.model.condition_on_observations(X, X[:, :1])
    with pytest.raises(dt.InputError, match="moment_matched"):
        pair.model.condition_on_observations(X, X.expand(4, 3, 2))
    with pytest.raises(dt.InputError, match="0 to 1"):
        pair.model.subset_output([2])
