"""Stock Pyro NUTS on our own log density."""

import time

import pyro
import torch
from pyro.infer import NUTS

from benchmarks.peers.run_ours import density_of
from benchmarks.peers.timing import WARM_UP, Timing, sample_chain, serve


def run(job):
    pyro.set_rng_seed(job.seed)
    pyro.enable_validation(False)
    start = time.process_time()
    density, reported = density_of(job)
    kernel = NUTS(potential_fn=lambda state: -density.function(state["u"][None])[0], full_mass=True)
    # The origin is the median of the prior.
    kernel.initial_params = state = {"u": torch.zeros(density.dimensions, dtype=torch.float64)}
    kernel.setup(WARM_UP)

    def advance():
        nonlocal state
        state = kernel.sample(state)
        return state["u"].detach().numpy()[None]

    for _ in range(WARM_UP):
        last = advance()
    preparing = time.process_time() - start
    draws, seconds = sample_chain(job, advance, lambda u: torch.stack(list(reported(u).values()), -1))
    return Timing.of(job, list(reported(last)), draws, seconds, preparing)


if __name__ == "__main__":
    serve(run)
