"""Specimens, batches and subjects: constants about a population, and a bias for each."""
