"""Each design draw must follow its own conditional, so its quantile there, by quadrature, is uniform."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import log_ndtr

import dcto_torch as dt
from dcto_torch.inference import cut
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.movers import Trajectories
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.population import Population
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.problem import specification_of
from dcto_torch.simulation.designs import space_filling

GRID = np.linspace(0, 1, 2001)
AT, NOISE, GAP = np.array([0.2, 0.9]), 0.05, 0.05


def one_mode(x, t, c):
    return c * t + 0.3 * x


def two_modes(x, t, c):
    return 4 * c * (t - 0.45) ** 2 * (1 + t) + 0.3 * x


def problem_of(simulator, emulated=False):
    sites = pd.DataFrame({"x": [0.1, 0.5, 0.9], "t": [0.2, 0.3, 0.6]})
    runs = pd.DataFrame(space_filling(80, 3, seed=0) + np.array([0, 0, 0.5]), columns=["x", "t", "c"])
    return dt.Problem(
        controls={"x": (0, 1)},
        design={"t": (0, 1)},
        calibration={"c": (0.5, 1.5)},
        outputs=["y"],
        measurements=sites.assign(y=simulator(**sites, c=1.0)),
        noise_sd=NOISE,
        discrepancy=False,
        **({"runs": runs.assign(y=simulator(**runs))} if emulated else {"simulator": simulator}),
    )


def quantiles_of(draws, log_densities):
    weights = np.exp(log_densities - log_densities.max(1, keepdims=True))
    cumulative = (weights.cumsum(1) - weights / 2) / weights.sum(1, keepdims=True)
    return np.array([np.interp(draw, GRID, row) for draw, row in zip(draws, cumulative, strict=True)])


def misses(simulator, draws, target):
    """`draws x grid x settings`."""
    return simulator(AT, GRID[:, None], draws.c.to_numpy()[:, None, None]) - target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "emulated"), [(one_mode, False), (two_modes, False), (two_modes, True)]
)
def test_the_cut_agrees_with_quadrature(simulator, emulated):
    problem = problem_of(simulator, emulated)
    design = dt.dcto(problem, {"y": dt.Target(0.6)}, {"x": AT}, gap=dt.Gap(variance=GAP), ess=1000, seed=0)
    assert design.calibration._fit.compiled.reality.simulator.has_costly_covariance == emulated
    variance = NOISE**2 + GAP * specification_of(problem).output_scaling.width[0] ** 2
    log_densities = -(misses(simulator, design.draws, 0.6) ** 2).sum(-1) / (2 * variance)
    shares = quantiles_of(design.draws.t, log_densities)
    assert stats.kstest(shares, "uniform").pvalue > 0.01
    # A design drawn for some other calibration draw would have a quantile that depends on this one.
    assert abs(stats.spearmanr(shares, design.draws.c).statistic) < 0.1
    if simulator is two_modes:
        assert 0.2 < (design.draws.t < 0.45).mean() < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_a_sampled_gap_agrees_with_quadrature(smooth):
    problem, prior = problem_of(one_mode), stats.gamma(3, scale=0.1)
    gap = dt.Gap(variance=torch.distributions.Gamma(3.0, 10.0), lengthscale=1.5 if smooth else None)
    draws = dt.dcto(problem, {"y": dt.Target(0.6, priority=2)}, {"x": AT}, gap=gap, ess=1000, seed=0).draws
    alike = 0.99 * np.exp(-((0.7 / 1.5) ** 2) / 2) * smooth
    shape = np.array([[1, alike], [alike, 1]]) * specification_of(problem).output_scaling.width[0] ** 2 / 2
    variances = (draws["gap_sd[y]"].to_numpy() / specification_of(problem).output_scaling.width[0]) ** 2
    miss = misses(one_mode, draws, 0.6)
    precisions = np.linalg.inv(variances[:, None, None] * shape + NOISE**2 * np.eye(2))
    log_densities = -((miss @ precisions) * miss).sum(-1) / 2
    assert stats.kstest(quantiles_of(draws.t, log_densities), "uniform").pvalue > 0.01

    # The variance given the design, on a grid of its prior's quantiles.
    here = one_mode(AT, draws.t.to_numpy()[:, None], draws.c.to_numpy()[:, None]) - 0.6
    covariances = prior.ppf(GRID.clip(1e-5, 1 - 1e-5))[:, None, None] * shape + NOISE**2 * np.eye(2)
    squares = np.einsum("ni,gij,nj->ng", here, np.linalg.inv(covariances), here)
    log_densities = -(squares + np.linalg.slogdet(covariances)[1]) / 2
    assert stats.kstest(quantiles_of(prior.cdf(variances), log_densities), "uniform").pvalue > 0.01


def test_the_cut_converges_when_each_draw_has_a_wall_of_its_own():
    problem = problem_of(one_mode).replace(measurements=None, noise_sd=None)
    goals = {"y": [dt.Maximize(target=2), dt.Below(0.7)]}
    design = dt.dcto(problem, goals, {"x": AT}, gap=dt.Gap(variance=1.0), ess=1000, seed=0)
    assert "not-converged" not in [finding.code for finding in design.verdict()]
    width, values = specification_of(problem).output_scaling.width[0], misses(one_mode, design.draws, 0)
    wall = log_ndtr((0.7 - values.max(-1)) / (0.005 * width))
    log_densities = wall - ((values - 2) ** 2).sum(-1) / (2 * width**2)
    assert stats.kstest(quantiles_of(design.draws.t, log_densities), "uniform").pvalue > 0.01


@pytest.mark.slow
def test_a_poor_guide_does_not_bend_the_cut():
    count, generator = 2000, torch.Generator().manual_seed(0)
    centres = torch.linspace(-1, 1, count, dtype=torch.float64)

    def around(shift, sd):
        def log_density(positions):
            return (-(((positions.reshape(-1, count) - centres - shift) / sd) ** 2) / 2).flatten()

        return Density(log_density, 1, least_piece=10**6)

    target = TargetDensity(around(0.0, 0.3), around(0.2, 0.45))
    start = cut.resampled_start(target, torch.zeros(count, 1, dtype=torch.float64), generator)
    assert not cut.surrogate_misleads(TargetDensity(target.density, around(0.01, 0.31)), start, generator)
    assert cut.surrogate_misleads(TargetDensity(target.density, around(0.0, 0.1)), start, generator)
    chains = cut.sample_cut(
        Population(target, start, Trajectories(), generator), lambda positions: positions.T, 1000
    )
    assert stats.kstest((chains.coordinates.flatten() - centres) / 0.3, "norm").pvalue > 0.01


def test_the_cut_finds_the_mode_that_only_the_emulators_doubt_makes():
    """Far from the runs an unreachable target is less unlikely, which one fixed covariance cannot see."""
    runs = pd.DataFrame(space_filling(70, 2, seed=0) * np.array([0.4, 1]), columns=["t", "c"])
    problem = dt.Problem(
        design={"t": (0, 1)},
        calibration={"c": (0, 1)},
        outputs=["y"],
        runs=runs.eval("y = sin(25 * t) + 0.1 * c"),
        emulator=dt.Emulator(kernel="gaussian", mean="constant"),
    )
    design = dt.dcto(problem, {"y": dt.Target(1.6)}, seed=0)
    fit, width = design.calibration._fit, specification_of(problem).output_scaling.width[0]
    space = design._record.design_spec.space(specification_of(problem), torch.device("cpu"))
    sites = space.sites(torch.tensor(GRID[::10]).reshape(-1, 1, 1))
    mean, variance = (
        part[..., 0, 0].numpy() for part in Conditional(fit.compiled, fit.evenly(40)).marginal(sites)
    )
    target = (1.6 - specification_of(problem).output_scaling.offset[0]) / width
    weights = stats.norm.pdf(target, mean, np.sqrt(variance + 0.01))
    far = (weights[GRID[::10] > 0.4].sum(0) / weights.sum(0)).mean()
    assert far > 0.5
    assert (design.draws.t > 0.4).mean() == pytest.approx(far, abs=0.05)
    assert "not-converged" not in [finding.code for finding in design.verdict()]


def test_an_accurate_emulator_on_trust_gives_the_draws_of_quadrature():
    def simulator(x, t):
        return np.sin(3 * t) + 0.3 * x

    runs = pd.DataFrame(space_filling(70, 2, seed=0), columns=["x", "t"])
    problem = dt.Problem(
        controls={"x": (0, 1)}, design={"t": (0, 1)}, outputs=["y"], runs=runs.assign(y=simulator(**runs))
    )
    draws = dt.dcto(
        problem, {"y": dt.Target(0.8)}, {"x": AT}, gap=dt.Gap(variance=GAP), ess=1500, seed=0
    ).draws.t
    variance = GAP * specification_of(problem).output_scaling.width[0] ** 2
    log_density = -((simulator(AT, GRID[:, None]) - 0.8) ** 2).sum(-1) / (2 * variance)
    shares = quantiles_of(draws, np.tile(log_density, (len(draws), 1)))
    # The draws are a chain, so the bound is the 1% point for 1,500 independent ones.
    assert stats.kstest(shares, "uniform").statistic < 1.63 / np.sqrt(1500)
