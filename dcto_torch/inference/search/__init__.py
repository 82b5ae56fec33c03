"""Optimisers, and the search for a density's modes."""
