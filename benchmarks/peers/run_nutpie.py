"""nutpie's NUTS on our own log density."""

import time

import numpy as np
import nutpie
import torch
from nutpie.compiled_pyfunc import from_pyfunc

from benchmarks.peers.run_ours import density_of
from benchmarks.peers.timing import WARM_UP, Timing, serve

# A chain cannot be continued, so it has a fixed length, and its time is scaled to the ESS.
DRAWS = 2_000


def run(job):
    start = time.process_time()
    density, report = density_of(job)
    times = []

    def log_density(u):
        value, gradient = density.with_gradient(torch.tensor(u)[None])
        return float(value), gradient[0].numpy()

    def kept(u):
        times.append(time.process_time())
        return {"u": u}

    shape = (density.dimensions,)
    model = from_pyfunc(*shape, lambda: log_density, lambda *_: kept, [np.dtype(float)], [shape], ["u"])
    options = {"chains": 1, "cores": 1, "progress_bar": False, "low_rank_modified_mass_matrix": True}
    trace = nutpie.sample(model, draws=DRAWS, tune=WARM_UP, seed=job.seed + 1, **options)
    reported, began = report(trace.posterior["u"].to_numpy()), times[-DRAWS - 1]
    draws = torch.stack(list(reported.values())).numpy()
    return Timing.of(job, list(reported), draws, times[-1] - began, began - start)


if __name__ == "__main__":
    serve(run)
