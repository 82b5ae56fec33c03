"""Holds our GPyTorch models, their accelerator, fitting and sample paths. It knows of no problem."""
