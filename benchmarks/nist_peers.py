"""emcee, nautilus and pocoMC on a regression, with the model vectorised and a scale-free prior on the noise.

Each gives whether it converged by its own account, its draws with the noise sd last, and its ESS.
"""

import time
from contextlib import suppress

import emcee as emcee_package
import nautilus as nautilus_package
import numpy as np
import pocomc as pocomc_package
from scipy import stats

ESS = 400
CAP_SECONDS = 30


def on_the_unit_cube(model, rows, bounds):
    """The map to the parameters, and the log likelihood, each of `points x (parameters + 1)`."""
    x, y = rows["x"].to_numpy(), rows["y"].to_numpy()
    low, high = np.array([*bounds.values(), np.log([1e-7 * y.std(), 10 * y.std()])]).T

    def physical(unit):
        values = low + (high - low) * unit
        return np.column_stack([values[:, :-1], np.exp(values[:, -1])])

    def log_likelihood(unit):
        *parameters, sd = physical(unit).T
        squares = np.square(y - model(x, *(column[:, None] for column in parameters))).sum(1)
        return np.nan_to_num(-len(y) * np.log(sd) - squares / (2 * sd**2), nan=-np.inf, neginf=-np.inf)

    return physical, log_likelihood


def emcee(model, rows, bounds, seed):
    """64 walkers from the prior, on the differential moves that its manual advises for hard posteriors.

    The first half is dropped. It stops at 50 autocorrelation times, as its manual also advises.
    """
    physical, log_likelihood = on_the_unit_cube(model, rows, bounds)

    def log_posterior(unit):
        return np.where(((unit > 0) & (unit < 1)).all(1), log_likelihood(unit.clip(0, 1)), -np.inf)

    moves = [(emcee_package.moves.DEMove(), 0.8), (emcee_package.moves.StretchMove(), 0.2)]
    sampler = emcee_package.EnsembleSampler(64, len(bounds) + 1, log_posterior, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()
    state, began = np.random.default_rng(seed).random((64, len(bounds) + 1)), time.process_time()
    while True:
        state = sampler.run_mcmc(state, max(sampler.iteration // 2, 500), skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 2)
        longest = np.nan_to_num(emcee_package.autocorr.integrated_time(chain, tol=0), nan=len(chain)).max()
        if (converged := len(chain) > 50 * longest) or time.process_time() - began > CAP_SECONDS / 1.5:
            return converged, physical(chain.reshape(-1, chain.shape[-1])), 64 * len(chain) / longest


def nautilus(model, rows, bounds, seed):
    """Importance nested sampling. Its neural networks cost far more than these models do, so they are off."""
    physical, log_likelihood = on_the_unit_cube(model, rows, bounds)
    sampler = nautilus_package.Sampler(
        lambda unit: unit,
        log_likelihood,
        len(bounds) + 1,
        n_live=500,
        n_networks=0,
        vectorized=True,
        seed=seed,
    )
    converged = sampler.run(n_eff=ESS, timeout=CAP_SECONDS)
    points, log_weights, _ = sampler.posterior()
    weights = np.exp(log_weights - log_weights.max())
    picked = np.random.default_rng(seed).choice(len(points), 4000, p=weights / weights.sum())
    return converged, physical(points[picked]), sampler.n_eff


def pocomc(model, rows, bounds, seed):
    """Preconditioned SMC with its defaults. It has no time limit of its own, so its likelihood stops it."""
    physical, log_likelihood = on_the_unit_cube(model, rows, bounds)
    began, prior = time.process_time(), pocomc_package.Prior([stats.uniform()] * (len(bounds) + 1))

    def in_time(unit):
        if time.process_time() - began > CAP_SECONDS:
            raise TimeoutError
        return log_likelihood(unit)

    sampler, converged = pocomc_package.Sampler(prior, in_time, vectorize=True, random_state=seed), False
    with suppress(TimeoutError):
        sampler.run(n_total=ESS, n_evidence=0, progress=False)
        converged = True
    points, weights, _, _ = sampler.posterior()
    picked = np.random.default_rng(seed).choice(len(points), 4000, p=weights / weights.sum())
    return converged, physical(points[picked]), weights.sum() ** 2 / np.square(weights).sum()
