"""pocoMC's preconditioned SMC on our own log density."""

import time

import numpy as np
import pocomc
import torch
from scipy import stats

from benchmarks.peers.run_ours import density_of
from benchmarks.peers.timing import Timing, serve


def run(job):
    start = time.process_time()
    density, report = density_of(job)

    def log_likelihood(u):
        return density(torch.as_tensor(u, dtype=torch.float64)).numpy() + np.square(u).sum(-1) / 2

    prior = pocomc.Prior([stats.norm()] * density.dimensions)
    sampler = pocomc.Sampler(prior, log_likelihood, vectorize=True, random_state=job.seed)
    sampler.run(n_total=job.ess, n_evidence=0, progress=False)
    seconds = time.process_time() - start
    points, weights, _, _ = sampler.posterior()
    # Its particles are no chain, so the ESS that it claims is taken on trust, as that many independent draws.
    picked = np.random.default_rng(job.seed).choice(len(points), 2 * job.ess, p=weights / weights.sum())
    reported = report(points[picked].astype(float))
    return Timing.of(job, list(reported), torch.stack(list(reported.values())).numpy()[:, None], seconds)


if __name__ == "__main__":
    serve(run)
