"""A compiled model with groups, as levels of latents: for its sampler, and for linearising it."""
