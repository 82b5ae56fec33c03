"""kohgpjax's joint posterior, sampled by NumPyro's NUTS."""

import math
import time

import gpjax
import jax
import jax.numpy as jnp
import numpy as np
from kohgpjax.dataset import KOHDataset
from kohgpjax.kohmodel import KOHModel
from kohgpjax.parameters import ModelParameters, ParameterPrior
from numpyro.distributions import HalfNormal, LogNormal, Uniform
from numpyro.infer import NUTS

from benchmarks.peers.cases import Arrays
from benchmarks.peers.timing import WARM_UP, Timing, sample_chain, serve


class Model(KOHModel):
    """The measurement noise and the nugget are its default white kernels."""

    def k_eta(self, params_constrained):
        return _gaussian_kernel(params_constrained["eta"])

    def k_delta(self, params_constrained):
        return _gaussian_kernel(params_constrained["delta"])


def _gaussian_kernel(values):
    lengthscales = values["lengthscales"]
    return gpjax.kernels.RBF(
        active_dims=list(range(len(lengthscales))),
        lengthscale=jnp.stack([lengthscales[f"x_{index}"] for index in range(len(lengthscales))]),
        variance=values["variances"]["sd"] ** 2,
    )


def priors(case, sites):
    """For unit inputs and standardised outputs. `run_ours` states the same."""

    def log_normal(name, median, spread):
        return ParameterPrior(LogNormal(math.log(median), spread), name)

    def lengthscales(owner, names, median, spread):
        return {
            f"x_{index}": log_normal(f"{owner}_lengthscale[{name}]", median, spread)
            for index, name in enumerate(names)
        }

    return {
        "thetas": {
            f"theta_{index}": ParameterPrior(Uniform(0.0, 1.0), name)
            for index, name in enumerate(case.calibration)
        },
        "eta": {
            "variances": {"sd": log_normal("emulator_sd", 1.5, 1.0)},
            "lengthscales": lengthscales("emulator", sites + case.calibration, 1.0, 1.0),
        },
        "delta": {
            "variances": {"sd": ParameterPrior(HalfNormal(0.5), "discrepancy_sd")},
            "lengthscales": lengthscales("discrepancy", sites, 0.7, 0.6),
        },
        "epsilon": {"variances": {"obs_noise": log_normal("noise_variance", 0.07**2, 3.0)}},
        # It must have a prior. Ours is held.
        "epsilon_eta": {"variances": {"obs_noise": log_normal("nugget", 1e-4, 0.01)}},
    }


def run(job):
    start, case = time.process_time(), job.case
    arrays = Arrays.read(case, job.folder)
    measurements = gpjax.Dataset(jnp.asarray(arrays.sites), jnp.asarray(arrays.measured))
    runs = gpjax.Dataset(jnp.asarray(arrays.inputs), jnp.asarray(arrays.simulated))
    parameters = ModelParameters(priors(case, case.controls + case.design))
    model = Model(parameters, KOHDataset(measurements, runs))
    flat = parameters.priors_flat
    medians = jnp.stack([prior.inverse(_median(prior.distribution)) for prior in flat])
    kernel = NUTS(potential_fn=jax.jit(model.get_KOH_neg_log_pos_dens_func()), dense_mass=True)

    # One compiled step serves warm-up and sampling, where `numpyro.infer.MCMC` would compile for each.
    before = time.process_time()
    state = jax.jit(lambda key: kernel.init(key, WARM_UP, medians))(jax.random.PRNGKey(job.seed))
    state = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), state)
    step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    compiling = time.process_time() - before

    def advance():
        nonlocal state
        state = step(state)
        return np.asarray(state.z)[None]

    def report(coordinates):
        values = np.column_stack(parameters.constrain_sample(coordinates.T))
        values[:, places] = arrays.physical(values[:, places])
        return values

    for _ in range(WARM_UP):
        advance()
    preparing = time.process_time() - start
    names = [prior.name for prior in flat]
    places = [names.index(name) for name in case.calibration]
    return Timing.of(job, names, *sample_chain(job, advance, report), preparing, compiling)


def _median(distribution):
    return jnp.exp(distribution.loc) if isinstance(distribution, LogNormal) else distribution.icdf(0.5)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    serve(run)
