"""Solves a sweep: the best design at each level of one output, and the whole Pareto front."""
