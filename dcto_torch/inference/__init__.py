"""Log densities, the batched sampler, the cut and convergence."""
