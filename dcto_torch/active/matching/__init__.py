"""Choosing the runs that bring a simulator's series nearest to a target."""
