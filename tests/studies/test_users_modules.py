"""A user's GPyTorch kernel or mean, or fitted BoTorch model, through every verb."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log
from botorch.models.transforms.input import InputPerturbation
from gpytorch import constraints, kernels, means, priors
from scipy import stats
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp import model as gp_model
from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.gp.general import GeneralCovariance
from dcto_torch.gp.points import Points
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.density import calibration_density
from dcto_torch.models.emulator import runs as emulator_runs
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.problem.problem import specification_of
from tests.cases import codes, compiled_of, coordinates, small
from tests.kernels import Disguised, Unbatched, single_task_gp

pytestmark = pytest.mark.slow

QUICK = {"ess": 20, "seed": 0}
RANGES = {"controls": {"x": (0, 1)}, "design": {"d": (0, 1)}, "calibration": {"k": (0, 1)}}
POINTS = {"x": [0.1, 0.9], "d": [0.8, 0.3]}


def simulator(x, d, k):
    return {"y": k * x + (d - 0.4) ** 2, "cost": 2 - d}


def toy(**changes):
    random = np.random.default_rng(0)
    runs = pd.DataFrame(random.random((20, 3)), columns=["x", "d", "k"])
    measured = pd.DataFrame(random.random((8, 2)), columns=["x", "d"])
    measured = measured.assign(**simulator(**measured, k=0.6)) + random.normal(0, 0.01, (8, 4)) * [0, 0, 1, 1]
    given = {"outputs": ["y", "cost"], "runs": runs.assign(**simulator(**runs)), "measurements": measured}
    return dt.Problem(**RANGES | given | {"noise_sd": 0.01} | changes)


def fitted(outputs=("y", "cost"), **options):
    return single_task_gp(toy().runs, "xdk", outputs, **options)


def with_prior(kind=kernels.RQKernel):
    return kind(lengthscale_prior=priors.LogNormalPrior(0.0, 0.5))


FORMS = {
    "an emulator's kernel and mean": lambda: {
        "emulator": dt.Emulator(kernel=kernels.RQKernel(ard_num_dims=3), mean=means.ConstantMean())
    },
    "a discrepancy's kernel": lambda: {"discrepancy": dt.Discrepancy(kernel=with_prior())},
    "a fitted model": lambda: {"emulator": fitted(), "runs": None},
}


@pytest.fixture(scope="module", params=FORMS)
def form(request):
    given = FORMS[request.param]()
    again = {name: value for name, value in FORMS[request.param]().items() if value is not None}
    return dt.calibrate(toy(**given), **QUICK), again


def test_it_goes_through_design_a_sweep_and_the_botorch_model(form, leaves_global_state_alone):
    fit, at = form[0], {"x": [0.5]}
    assert fit.summary().loc["k", "mean"] == pytest.approx(0.6, abs=0.15)
    goals = {"y": dt.Minimize(), "cost": dt.Below(1.45)}
    design = leaves_global_state_alone(lambda: dt.dcto(fit, goals, at, **QUICK))
    assert design.recommended["d"] == pytest.approx(0.56, abs=0.025)
    predicted = fit.predict({"x": [0.5], "d": [design.recommended["d"]]}, level=0.8).iloc[0]
    assert predicted["cost_upper"] == pytest.approx(1.45, abs=0.4 * predicted["cost_sd"])
    posterior = fit.model.posterior(torch.tensor([[0.5, design.recommended["d"]]], dtype=torch.float64))
    assert posterior.mixture_variance[0, 0].sqrt().item() == pytest.approx(predicted["y_sd"])
    with ThreadPoolExecutor(2) as pool:
        bands = dt.pareto(fit, {"y": dt.Minimize()}, {"cost": [1.2]}, at, executor=pool, seed=0)
    assert bands.table["d"].item() == pytest.approx(0.8, abs=0.03)


def test_it_is_passed_again_to_load_and_is_shown_in_the_report(form, tmp_path):
    fit, again = form
    fit.save(tmp_path / "fit")
    with pytest.raises(dt.InputError, match=f"Pass it again: load\\(path, {next(iter(again))}="):
        dt.load(tmp_path / "fit")
    back = dt.load(tmp_path / "fit", **again)
    pd.testing.assert_frame_equal(back.predict(POINTS), fit.predict(POINTS), check_exact=True)
    assert back.verdict() == fit.verdict() and str(back) == str(fit)
    back.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "a RQKernel" in page or "a SingleTaskGP" in page
    pd.testing.assert_frame_equal(copy.deepcopy(back).predict(POINTS), fit.predict(POINTS))


@pytest.mark.parametrize("rule", ["posterior", "optimum", qLogNoisyExpectedImprovement])
def test_a_campaign_asks_near_the_optimum_and_goes_on_after_loading(form, rule, tmp_path):
    campaign = dt.Campaign(form[0].problem, {"y": dt.Minimize()}, {"x": [0.5]}, rule, **QUICK)
    asked = campaign.ask()
    assert asked["d"].item() == pytest.approx(0.4, abs=0.35)
    if rule == "posterior":
        campaign.tell(asked.assign(**simulator(**asked, k=0.6)))
        campaign.save(tmp_path / "campaign")
        pd.testing.assert_frame_equal(dt.load(tmp_path / "campaign", **form[1]).ask(), campaign.ask())


def test_it_works_with_map_an_orthogonal_bias_and_a_varying_parameter(form):
    problem = form[0].problem
    bias = dt.Discrepancy(kernel=specification_of(problem).biases[0].options.kernel, orthogonal=True)
    estimate = dt.calibrate(problem.replace(discrepancy=bias), "map", resamples=2, seed=0).summary()
    assert estimate.loc["k", "mean"] == pytest.approx(0.6, abs=0.05)
    compiled = compiled_of(problem.replace(calibration={"k": dt.Varying((0, 1), over=["d"])}))
    values, slopes = calibration_density(compiled).with_gradient(coordinates(compiled, 3))
    assert values.isfinite().all() and (slopes != 0).all()


@pytest.mark.parametrize("kernel", ["gaussian", "matern32", "matern52", "power-exponential"])
@pytest.mark.parametrize("full", [False, True])
def test_both_ways_give_one_log_density_and_gradient(kernel, full, monkeypatch):
    bias = dt.Discrepancy(kernel=kernel, orthogonal=not full)
    fast = compiled_of(small(emulator=dt.Emulator(kernel=kernel, nugget=1e-5), discrepancy=bias), full)
    monkeypatch.setattr(gp_model, "factored", lambda *_: None)
    slow = compile_problem(
        fast.spec,
        GPEmulator(fast.simulator_model.form, fast.simulator_model.gp, fast.spec.runs),
        fast.device,
        full,
    )
    assert isinstance(slow.simulator.kernel, GeneralCovariance)
    positions = coordinates(fast, 6)
    ours, theirs = (calibration_density(each).with_gradient(positions) for each in (fast, slow))
    assert_close(ours[0], theirs[0], rtol=1e-7, atol=1e-7)
    assert_close(ours[1], theirs[1], rtol=1e-5, atol=1e-4)


def test_a_users_kernel_gives_one_density_whether_or_not_the_accelerator_knows_it():
    realities = [
        compiled_of(
            small(
                emulator=dt.Emulator(kernel=kind(ard_num_dims=4)),
                discrepancy=dt.Discrepancy(kernel=with_prior(kind)),
            )
        )
        for kind in (kernels.RBFKernel, Disguised)
    ]
    assert [type(each.simulator.kernel) for each in realities] == [FactoredCovariance, GeneralCovariance]
    positions = coordinates(realities[0], 6)
    assert_close(*(calibration_density(each)(positions) for each in realities), rtol=0, atol=1e-7)


def test_with_no_measurements_a_kernels_hyperparameters_follow_their_priors_within_their_constraints():
    shapes = priors.GammaPrior(torch.tensor([2.0, 9.0]), torch.tensor([4.0, 3.0]))
    rough = kernels.RQKernel(
        lengthscale_prior=priors.NormalPrior(0.3, 0.5), lengthscale_constraint=constraints.GreaterThan(0.1)
    )
    kernel = kernels.ScaleKernel(rough, outputscale_prior=priors.UniformPrior(0.5, 2)) + kernels.RBFKernel(
        ard_num_dims=2, lengthscale_prior=shapes
    )
    problem = toy(outputs="y", measurements=None, discrepancy=dt.Discrepancy(kernel=kernel))
    draws = dt.calibrate(problem, ess=1000, seed=0).draws
    expected = {
        "discrepancy_outputscale[y]": stats.uniform(0.5, 1.5),
        "discrepancy_lengthscale_1[y]": stats.truncnorm(-0.4, np.inf, 0.3, 0.5),
        "discrepancy_lengthscale_2[y, x]": stats.gamma(2, scale=1 / 4),
        "discrepancy_lengthscale_2[y, d]": stats.gamma(9, scale=1 / 3),
    }
    assert list(draws) == ["k", *expected]
    assert max(stats.kstest(draws[name], each.cdf).statistic for name, each in expected.items()) < 0.062


def test_the_emulator_fits_what_is_free_keeps_what_is_frozen_and_leaves_the_users_kernel_alone():
    x = np.linspace(0, 1, 26)
    kernel = kernels.PeriodicKernel()
    kernel.period_length = 0.25
    kernel.raw_period_length.requires_grad_(False)
    before = copy.deepcopy(kernel.state_dict())
    runs = {"x": x, "y": np.sin(8 * np.pi * x) ** 3}
    problem = dt.Problem(
        controls={"x": (0, 2)},
        outputs="y",
        runs=runs,
        emulator=dt.Emulator(kernel=kernel, mean=means.ZeroMean()),
    )
    emulator = dt.calibrate(problem, seed=0).emulator
    assert_close(kernel.state_dict(), before)
    learned = emulator.covar_module.base_kernel
    assert learned.period_length.item() == pytest.approx(0.25) and learned.lengthscale != kernel.lengthscale
    far = torch.linspace(1, 2, 17, dtype=torch.float64) + 0.01
    assert_close(
        emulator.posterior(far[:, None]).mean[:, 0], torch.sin(8 * np.pi * far) ** 3, rtol=0, atol=0.05
    )
    kernel.period_length = 0.9
    assert (
        dt.calibrate(problem, seed=0).emulator.covar_module.base_kernel.period_length == learned.period_length
    )


def test_a_registered_prior_and_a_constraint_bind_the_emulators_fit():
    tight = kernels.RQKernel(lengthscale_prior=priors.LogNormalPrior(np.log(0.3), 1e-3))
    capped = kernels.RBFKernel(
        lengthscale_constraint=constraints.Interval(0.1, 0.3, transform=None, initial_value=0.2)
    )
    for kernel in (tight, capped):
        gp = compiled_of(toy(emulator=dt.Emulator(kernel=kernel, mean=means.ZeroMean()))).simulator_model.gp
        assert gp.kernel.base_kernel.lengthscale.flatten().tolist() == pytest.approx([0.3, 0.3], rel=0.01)


@pytest.mark.parametrize("kernel", [kernels.RQKernel(ard_num_dims=3), Unbatched()], ids=["RQ", "unbatched"])
def test_a_users_kernel_takes_inducing_points(kernel, monkeypatch):
    exact = compiled_of(toy(emulator=dt.Emulator(kernel=kernel, mean=means.ConstantMean()))).simulator_model
    points = Points.of(torch.full((1, 3), 0.5, dtype=torch.float64))
    expected = exact.source.mean(points)
    monkeypatch.setattr(emulator_runs, "MOST_EXACT_RUNS", 10)
    assert_close(
        GPEmulator(exact.form, exact.gp, exact.runs).source.mean(points), expected, rtol=0, atol=0.01
    )


def test_a_model_is_checked_on_its_own_runs_and_by_its_own_doubt():
    fit = dt.calibrate(toy(emulator=fitted(), runs=None), **QUICK)
    assert fit.cross_validate().scores.loc[("runs", "y"), "count"] == 20
    with pytest.warns(UserWarning, match="outside the simulator's runs in d"):
        fit.predict({"x": [0.5], "d": [2.0]})
    X = torch.tensor([[0.1, 0.1, 0.1], [0.2, 0.1, 0.3], [0.1, 0.3, 0.2]], dtype=torch.float64)
    unfitted = ModelListGP(SingleTaskGP(X, X[:, :1] + X[:, 1:2] * 2))
    assert "poor-emulator" in codes(dt.calibrate(toy(emulator=unfitted, runs=None, outputs="y"), **QUICK))


@pytest.mark.parametrize("prior", [priors.UniformPrior(2.0, 5.0), priors.SmoothedBoxPrior(2.0, 5.0)])
def test_a_prior_that_rules_out_the_kernels_start_binds_both_gps(prior):
    problem = toy(
        outputs="y",
        emulator=dt.Emulator(kernel=kernels.RQKernel(lengthscale_prior=prior)),
        discrepancy=dt.Discrepancy(kernel=kernels.RQKernel(lengthscale_prior=prior)),
    )
    fit = dt.calibrate(problem, **QUICK)
    fitted_one = next(m for m in fit.emulator.modules() if isinstance(m, kernels.RQKernel)).lengthscale
    for values in (fitted_one.detach().numpy(), fit.draws.filter(like="lengthscale").to_numpy()):
        assert 1.9 < values.min() <= values.max() < 5.1


def of_a_function():
    kernel = kernels.RBFKernel()
    kernel.register_prior("squared", priors.GammaPrior(2, 2), lambda each: each.lengthscale.square())
    return kernel


def bias(**options):
    return toy(discrepancy=dt.Discrepancy(**options))


def perturbed():
    return fitted(input_transform=InputPerturbation(torch.zeros(2, 3, dtype=torch.float64)))


REFUSALS = {
    "x, d, k: 3 in all": lambda: toy(emulator=dt.Emulator(kernel=kernels.RQKernel(ard_num_dims=2))),
    "x, d: 2 in all": lambda: bias(kernel=kernels.RQKernel(active_dims=[2])),
    "mean failed": lambda: toy(emulator=dt.Emulator(mean=means.LinearMean(2))),
    "batch_shape": lambda: bias(kernel=kernels.RBFKernel(batch_shape=torch.Size([2]))),
    "single output": lambda: bias(kernel=kernels.MultitaskKernel(kernels.RBFKernel(), 2)),
    "not a covariance": lambda: bias(kernel=kernels.CosineKernel()),
    "Write RQKernel\\(\\)": lambda: bias(kernel=kernels.RQKernel),
    "GPyTorch Kernel": lambda: bias(kernel=means.ZeroMean()),
    "only the emulator takes": lambda: bias(mean=means.ZeroMean()),
    "kernel and lengthscale": lambda: bias(kernel=kernels.RQKernel(), lengthscale=0.3),
    "kernel and sd": lambda: bias(kernel=kernels.ScaleKernel(kernels.RQKernel()), sd=0.3),
    "cannot be sampled, on lengthscale": lambda: bias(kernel=of_a_function()),
    "almost none of its mass": lambda: bias(
        kernel=kernels.RBFKernel(lengthscale_prior=priors.NormalPrior(-9, 1))
    ),
    "no controls or design": lambda: bias(kernel=kernels.RQKernel()).replace(controls=None, design=None),
    "approximation of another": lambda: toy(emulator=dt.Emulator(kernel=kernels.RFFKernel(20, 3))),
    "discrepancy is a kernel": lambda: toy(discrepancy=kernels.RBFKernel()),
    "takes the place of runs": lambda: toy(emulator=fitted()),
    "goes in Emulator": lambda: toy(emulator=kernels.RQKernel()),
    '"x" has no range': lambda: toy(emulator=fitted(), runs=None, controls=["x"]),
    "has 2 outputs": lambda: toy(emulator=fitted(), runs=None, outputs="y"),
    "fitted to 3 inputs.*order: d, k": lambda: toy(emulator=fitted(), runs=None, controls=None),
    "nonlinear outcome transform": lambda: toy(emulator=fitted(outcome_transform=Log()), runs=None),
    "one prediction for each point": lambda: toy(emulator=perturbed(), runs=None),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_serve_is_refused_with_its_cause(message):
    with torch.random.fork_rng(), pytest.raises(dt.InputError, match=message):
        dt.calibrate(REFUSALS[message](), **QUICK)


def test_full_takes_a_mean_and_a_discrepancys_kernel_and_names_what_it_cannot():
    with pytest.raises(dt.InputError, match=r'method="full".*fitted model'):
        dt.calibrate(toy(**FORMS["a fitted model"]()), "full")
    problem = toy(
        outputs="y", emulator=dt.Emulator(mean=means.ConstantMean()), **FORMS["a discrepancy's kernel"]()
    )
    assert dt.calibrate(problem, "full", max_draws=80, **QUICK).summary().loc["k", "mean"] == pytest.approx(
        0.6, abs=0.15
    )


def test_load_refuses_another_kernel(tmp_path):
    problem = toy(
        emulator=dt.Emulator(kernel=kernels.RQKernel()), discrepancy=dt.Discrepancy(kernel=with_prior())
    )
    right = {"emulator": kernels.RQKernel(), "discrepancy": with_prior()}
    dt.calibrate(problem, **QUICK).save(tmp_path / "fit")
    dt.Campaign(problem, {"y": dt.Minimize()}).save(tmp_path / "campaign")
    assert "model-changed" not in codes(dt.load(tmp_path / "fit", **right))
    for name, wrong in (
        ("fit", {"emulator": kernels.RBFKernel()}),
        ("fit", {"discrepancy": kernels.RQKernel()}),
        ("fit", {"discrepancy": with_prior(kernels.PeriodicKernel)}),
        ("campaign", {"discrepancy": with_prior(kernels.PeriodicKernel)}),
    ):
        with pytest.raises(dt.InputError, match="Pass what it was saved with"):
            dt.load(tmp_path / name, **right | wrong)
