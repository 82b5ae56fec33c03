import numpy as np
import pytest
from scipy import stats

import dcto_torch as dt
from benchmarks.synthetic_settings import problem_options
from dcto_torch.examples import Synthetic
from dcto_torch.problem.problem import specification_of


def by_quadrature(study, problem):
    """The mean and variance of t_c, on a grid over it, λ_δ and both ρ_δ."""
    x, t_d, y = problem.measurements.to_numpy().T
    (width,), t_c = specification_of(problem).output_scaling.width, np.linspace(1.5, 4.5, 151)
    residuals = (
        y - study.simulator(x, t_c[:, None], t_d) - specification_of(problem).biases[0].options.mean
    ) / width
    precisions, roughness = np.geomspace(0.3, 120, 30), np.geomspace(1e-3, 30, 24)
    by_precision = stats.gamma(8, scale=4).logpdf(precisions) + np.log(precisions)
    # ρ ~ Beta(8, 1) makes β = -4 log ρ exponential with rate 2.
    by_roughness = -2 * roughness + np.log(roughness)
    logs = []
    for first, prior_first in zip(roughness, by_roughness, strict=True):
        for second, prior_second in zip(roughness, by_roughness, strict=True):
            squares = first * ((x[:, None] - x) / 0.5) ** 2 + second * ((t_d[:, None] - t_d) / 5) ** 2
            values, axes = np.linalg.eigh(np.exp(-squares))
            variances = values / precisions[:, None] + (study.noise_sd / width) ** 2
            fit = -((residuals @ axes) ** 2 @ (1 / variances.T) + np.log(variances).sum(1)) / 2
            logs.append(fit + by_precision + prior_first + prior_second)
    weights = np.exp(logs - np.max(logs)).sum((0, 2))
    mean = np.average(t_c, weights=weights)
    return mean, np.average((t_c - mean) ** 2, weights=weights)


@pytest.mark.parametrize("seed", range(2))
def test_a_posterior_far_in_the_tail_of_the_published_priors_agrees_with_quadrature(seed):
    study = Synthetic("f2 0.65")
    problem = study.problem(20, seed, **problem_options(study))
    draws, (mean, variance) = (
        dt.calibrate(problem, ess=1000, seed=0).draws["t_c"],
        by_quadrature(study, problem),
    )
    assert draws.mean() == pytest.approx(mean, abs=4 * (variance / 1000) ** 0.5)
    assert draws.var() == pytest.approx(variance, rel=0.2)
