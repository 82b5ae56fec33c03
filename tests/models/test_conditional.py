from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import select
from dcto_torch.inference.search.modes import find_modes
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.density import calibration_density
from tests import dense
from tests.cases import compiled_of, coordinates, four, small, vibration

ROWS = np.arange(9)
CORRELATED = 0.05**2 * 0.6 ** np.abs(ROWS[:, None] - ROWS) * np.sqrt(np.outer(1 + ROWS, 1 + ROWS))
VARIANTS = {
    "defaults": {},
    "no discrepancy": {"discrepancy": False, "noise_sd": 0.1},
    "matern": {
        "emulator": dt.Emulator(kernel="matern52", mean="linear"),
        "discrepancy": dt.Discrepancy(kernel="matern32"),
    },
    "power": {
        "emulator": dt.Emulator(kernel="power-exponential", mean="quadratic", nugget=1e-4),
        "discrepancy": dt.Discrepancy(kernel="power-exponential", power=1.5, mean="linear"),
    },
    "additive": {"discrepancy": dt.Discrepancy(relative=0, drift=0)},
    "terms by output": {"discrepancy": dt.Discrepancy(sd={"y": 0.1}, relative={"y": 0.3, "z": 0}, drift=0.2)},
    "noise by row": {"noise_sd": {"y": "error"}},
    "correlated noise": {"noise_covariance": {"y": CORRELATED, "z": 2 * CORRELATED}},
}
NEW = torch.tensor([[0.1, 0.9], [0.5, 0.5], [0.55, 0.4], [1.1, 0.0]], dtype=torch.float64)


@pytest.fixture(scope="module", params=VARIANTS)
def compiled(request):
    return compiled_of(small(**VARIANTS[request.param]))


def assert_density_is_dense(compiled, positions, within=1e-8):
    values, gradients = calibration_density(compiled).with_gradient(positions)
    for position, value, gradient in zip(positions, values, gradients, strict=True):
        parameters, log_prior = compiled.parameters.unpack(position.requires_grad_())
        expected = log_prior + dense.log_likelihood(compiled, parameters)
        (expected_gradient,) = torch.autograd.grad(expected, position)
        assert float(value) == pytest.approx(float(expected.detach()), rel=within)
        assert (gradient - expected_gradient).norm() < within * expected_gradient.norm()


def test_the_density_and_its_gradient_equal_the_dense_joint_gaussian(compiled):
    assert_density_is_dense(compiled, coordinates(compiled, 3))


@pytest.mark.slow
@pytest.mark.parametrize("build", [vibration, four])
def test_the_density_equals_the_dense_one_on_the_shared_data(shared_data, build):
    additive = compiled_of(build(shared_data).replace(discrepancy=dt.Discrepancy(relative=0, drift=0)))
    assert_density_is_dense(additive, coordinates(additive, 3))
    # A secant over 0.5% of a range has 200 times the rounding of the emulator's mean.
    compiled = compiled_of(build(shared_data))
    assert_density_is_dense(compiled, coordinates(compiled, 3), 200 * 1e-8)


def test_the_full_density_includes_the_runs():
    compiled = compiled_of(small(emulator=dt.Emulator.published()), full=True)
    assert_density_is_dense(compiled, coordinates(compiled, 3, spread=0.3))


def test_predictions_equal_the_dense_conditional(compiled):
    values = compiled.parameters.unpack(coordinates(compiled, 3))[0]
    conditional = Conditional(compiled, values)
    mean, covariance = conditional.joint(Points.of(NEW))
    for draw in range(3):
        for k in range(2):
            expected = dense.posterior(compiled, select(values, draw), k, NEW)
            assert_close((mean[draw, k], covariance[draw, k]), expected, rtol=1e-6, atol=1e-8)
    assert_close(conditional.marginal(Points.of(NEW)), (mean, covariance.diagonal(dim1=-2, dim2=-1)))
    assert_close(conditional.expectation()(Points.of(NEW)), mean)


def test_measurements_narrow_the_nugget_at_their_own_sites(compiled):
    values, generator = (
        compiled.parameters.unpack(coordinates(compiled, 1))[0],
        torch.Generator().manual_seed(0),
    )
    sites, conditional = (
        torch.cat([compiled.observations.sites[:3], NEW[:1], NEW[:1]]),
        Conditional(compiled, values),
    )
    mean, covariance = conditional.joint(Points.of(sites))
    for k in range(2):
        expected = dense.posterior(compiled, select(values, 0), k, sites)
        assert_close((mean[0, k], covariance[0, k]), expected, rtol=1e-6, atol=1e-8)
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    assert_close(conditional.marginal(Points.of(sites)), (mean, variance))
    assert_close(conditional.expectation()(Points.of(sites)), mean)
    paths = torch.cat([conditional.draw(generator, 40)(Points.of(sites)) for _ in range(60)])
    assert ((paths.mean(0) - mean[0]) / variance[0].sqrt()).abs().max() < 0.1
    assert_close(paths.var(0), variance[0], rtol=0.3, atol=0)


def test_sites_given_in_blocks_equal_the_same_sites_in_full(compiled):
    conditional = Conditional(compiled, compiled.parameters.unpack(coordinates(compiled, 3))[0])
    blocks = Points.of(NEW[:, :1], torch.linspace(0, 1, 6, dtype=torch.float64).reshape(2, 3, 1, 1))
    whole = Points.of(blocks.dense())
    path = conditional.draw(torch.Generator().manual_seed(0))
    assert_close(conditional.joint(blocks), conditional.joint(whole))
    assert_close(path(blocks), path(whole))


def test_drawn_functions_have_the_conditional_moments(compiled):
    one = compiled.parameters.unpack(coordinates(compiled, 1))[0]
    conditional, generator = Conditional(compiled, one), torch.Generator().manual_seed(0)
    mean, variance = conditional.marginal(Points.of(NEW))
    # Each call has its own random frequencies, and the moments are right on average over those.
    paths = torch.cat([conditional.draw(generator, 40)(Points.of(NEW)) for _ in range(60)])
    assert ((paths.mean(0) - mean[0]) / variance[0].sqrt()).abs().max() < 0.1
    assert_close(paths.var(0), variance[0], rtol=0.3, atol=0)


def test_leaving_a_row_out_equals_deleting_it_from_the_dense_gaussian(compiled):
    values = compiled.parameters.unpack(coordinates(compiled, 1))[0]
    errors, variances, _ = Conditional(compiled, values).given.leave_one_out()
    for k, seen in enumerate(compiled.observations.observed):
        data, covariance, runs = dense.joint(compiled, select(values, 0), k)
        for place, row in enumerate(seen.nonzero()[:, 0], start=runs):
            rest = torch.arange(len(data)) != place
            gain = torch.linalg.solve(covariance[rest][:, rest], covariance[rest, place])
            expected = (
                data[place] - gain @ data[rest],
                covariance[place, place] - gain @ covariance[rest, place],
            )
            assert_close((errors[0, k, row], variances[0, k, row]), expected, rtol=1e-5, atol=1e-8)


def test_evidence_without_a_row_loses_that_rows_predictive_density(compiled):
    values = compiled.parameters.unpack(coordinates(compiled, 1))[0]
    whole = Conditional(compiled, values)
    before, (errors, variances, _), observations = (
        whole.given.log_likelihoods().sum(-1),
        whole.given.leave_one_out(),
        compiled.observations,
    )
    for row in range(9):
        seen = observations.observed[:, row]
        lost = (
            torch.distributions.Normal(0, variances[0, seen, row].sqrt()).log_prob(errors[0, seen, row]).sum()
        )
        fewer = replace(
            compiled.measurements, observations=observations.without(row), reality=compiled.reality
        )
        assert_close(fewer.log_likelihoods(values).sum(-1), before - lost)


def test_simulated_measurements_have_the_models_covariance(compiled):
    values = compiled.parameters.unpack(coordinates(compiled, 1))[0]
    simulated = Conditional(compiled, values).given.simulate(20_000, torch.Generator().manual_seed(0))
    _, covariance, runs = dense.joint(compiled, select(values, 0), 0)
    gain = torch.linalg.solve(covariance[:runs, :runs], covariance[:runs, runs:])
    expected = covariance[runs:, runs:] - covariance[runs:, :runs] @ gain
    assert_close(simulated[:, 0].T.cov(), expected, rtol=0, atol=0.05 * float(expected.max()))


def test_the_guide_is_exact_where_it_was_frozen():
    compiled = compiled_of(small(runs=60))
    density = calibration_density(compiled)
    centre = find_modes(density, 4, torch.Generator().manual_seed(0)).modes.centres[:1]
    assert_close(density.simplify(centre)(centre), density(centre))


def test_an_orthogonal_discrepancy_has_no_part_along_the_gradient():
    def simulator(x, t):
        return t * x + t**2

    x = np.r_[np.linspace(0, 1, 7), 1.0, 1.0]
    problem = dt.Problem(
        controls=["x"],
        calibration={"t": (0, 1)},
        outputs="y",
        simulator=simulator,
        measurements={"x": x, "y": np.sin(3 * x) + 1e-3 * np.arange(9)},
        discrepancy=dt.Discrepancy(orthogonal=True, mean="constant"),
    )
    compiled = compiled_of(problem)
    values = compiled.parameters.unpack(coordinates(compiled, 4))[0]
    bias, _ = Conditional(compiled, values).marginal(Points.of(torch.tensor(x)[:, None]), "discrepancy")
    slopes = torch.tensor(x) + 2 * values["calibration"]
    assert torch.cosine_similarity(bias[:, 0], slopes).abs().max() < 1e-3
    assert bias.abs().max() > 0.1


@pytest.fixture(scope="module")
def density():
    return calibration_density(compiled_of(small()))


@given(st.integers(0, 10_000), st.floats(0.1, 40))
def test_one_chain_never_affects_another(density, seed, spread):
    positions = torch.randn(
        4, density.dimensions, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
    )
    positions[1:] *= spread
    positions[3] = torch.nan
    values, gradients = density.with_gradient(positions)
    assert_close((values[:1], gradients[:1]), density.with_gradient(positions[:1]))
    assert values[3] == -torch.inf
    assert gradients.isfinite().all()
