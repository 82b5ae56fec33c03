"""Sampling a density whose branches are independent given its trunk, as outputs are given θ_c."""
