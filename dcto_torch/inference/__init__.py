"""Log densities, the samplers, the cut and convergence. Nothing here knows of a model."""
