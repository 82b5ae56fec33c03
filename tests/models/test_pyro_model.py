import copy
import math

import numpy as np
import pyro
import pytest
import torch
from gpytorch import kernels, priors
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats
from torch import distributions as dist
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.models.density import calibration_density
from dcto_torch.models.pyro_model import PyroModel
from tests.cases import compiled_of, coordinates, small

X = np.linspace(0.1, 1, 8)
Y = 3e9 * X + 1e8 * np.random.default_rng(0).normal(size=8)
PRECISION = X @ X / 1e8**2 + 1 / 1e9**2
MEAN, SD = (X @ Y / 1e8**2 + 2e9 / 1e9**2) / PRECISION, PRECISION**-0.5


def line(x, slope):
    return slope * x


@pytest.fixture(scope="module")
def conjugate():
    problem = dt.Problem(
        controls=["x"],
        calibration={"slope": dist.Normal(2e9, 1e9)},
        outputs="y",
        simulator=line,
        measurements={"x": X, "y": Y},
        noise_sd=1e8,
        discrepancy=False,
    )
    return dt.calibrate(problem, seed=0)


@pytest.fixture(autouse=True)
def pyros_own_state():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


def log_joint(model, values):
    return poutine.trace(poutine.condition(model, values)).get_trace().log_prob_sum()


def test_its_density_is_the_joint_one_in_physical_units(conjugate):
    for slope in (2.5e9, 3.1e9):
        expected = stats.norm.logpdf(slope, 2e9, 1e9) + stats.norm.logpdf(Y, slope * X, 1e8).sum()
        found = log_joint(
            copy.deepcopy(conjugate.pyro_model), {"slope": torch.tensor(slope, dtype=torch.float64)}
        )
        assert float(found) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_the_prior_or_follows_given_draws(conjugate, parallel):
    prior = Predictive(conjugate.pyro_model, num_samples=300, parallel=parallel)()
    assert stats.kstest(prior["slope"].flatten(), stats.norm(2e9, 1e9).cdf).pvalue > 0.001
    slopes = torch.tensor(conjugate.draws["slope"][:5].to_numpy())
    means = Predictive(conjugate.pyro_model, {"slope": slopes}, parallel=parallel)()["y_mean"]
    assert_close(means.reshape(5, 8), slopes[:, None] * torch.tensor(X))


@pytest.mark.slow
def test_svi_finds_the_posterior():
    rows = {"x": X, "y": Y}
    problem = dt.Problem(
        controls={"x": (0, 1)}, calibration={"slope": (1e9, 5e9)}, outputs="y", simulator=line
    )
    model = dt.calibrate(
        problem.replace(measurements=rows, noise_sd=1e8, discrepancy=False), seed=0
    ).pyro_model
    guide = AutoNormal(model)
    loss = Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.99}), loss)
    for _ in range(300):
        svi.step()
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])["slope"].flatten().tolist()
    assert middle == pytest.approx(X @ Y / (X @ X), abs=0.3 * SD)
    assert (high - low) / 2 == pytest.approx(1e8 / math.sqrt(X @ X), rel=0.2)


def periodic():
    lengths = priors.GammaPrior(torch.tensor([3.0, 5.0]), torch.tensor([4.0, 2.0]))
    kernel = kernels.PeriodicKernel(period_length_prior=priors.NormalPrior(0.3, 0.3))
    return kernel * kernels.RBFKernel(ard_num_dims=2, lengthscale_prior=lengths)


CASES = {
    "defaults": lambda: compiled_of(small()),
    "published, full": lambda: compiled_of(
        small(emulator=dt.Emulator.published(), discrepancy=dt.Discrepancy.published()), full=True
    ),
    "stated priors": lambda: compiled_of(
        small(
            calibration={"a": dist.Beta(2.0, 3.0), "b": dist.LogNormal(-1.0, 0.3)},
            discrepancy=dt.Discrepancy(
                sd=dist.Uniform(0.01, 0.4), lengthscale=dist.HalfNormal(1.0), orthogonal=True
            ),
        )
    ),
    "a kernel's priors": lambda: compiled_of(small(discrepancy=dt.Discrepancy(kernel=periodic()))),
    "varying": lambda: compiled_of(small(calibration={"a": dt.Varying((0, 1), over=["x"]), "b": (0, 1)})),
    "a series": lambda: compiled_of(
        small().replace(runs=None, simulator=lambda x, d, a, b: {"y": a * x, "z": b * d}, series="x")
    ),
    "no measurements": lambda: compiled_of(small(measurements=None)),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_posterior_that_we_sample(name):
    """The two densities must differ by the Jacobian of the map between their variables, and a constant."""
    compiled = CASES[name]()
    model, density = PyroModel(compiled), calibration_density(compiled)

    def sites(position):
        values = compiled.parameters.unpack(position)[0]
        weights = {f"{each}_weights": values[f"field/{each}"] for each in compiled.fields}
        return compiled.parameters.report(values) | weights

    differences = []
    for position in coordinates(compiled, 3):
        slopes = torch.autograd.functional.jacobian(lambda u: torch.hstack(list(sites(u).values())), position)
        differences.append(
            log_joint(model, sites(position)) + slopes.slogdet()[1] - density(position[None])[0]
        )
    assert_close(torch.stack(differences), differences[0].expand(3), rtol=0, atol=1e-5)
    drawn = Predictive(model, num_samples=4, parallel=True)()
    assert set(compiled.report(compiled.parameters.unpack(position)[0])) <= set(drawn)
    assert all(value.isfinite().all() for value in drawn.values())
