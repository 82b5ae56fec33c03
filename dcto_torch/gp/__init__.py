"""GPyTorch models, their factored accelerator, fitting and sample paths. Nothing here knows of a problem."""
