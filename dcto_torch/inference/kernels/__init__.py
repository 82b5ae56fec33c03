"""Transition kernels: moves from state to state that leave a density invariant."""
