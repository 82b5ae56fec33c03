"""Choosing real experiments, and taking in their results."""
