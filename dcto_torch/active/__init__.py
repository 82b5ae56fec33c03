"""Choosing simulator runs and experiments, one batch after another."""
