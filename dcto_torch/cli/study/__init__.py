"""Reads and checks the whole study file, without loading torch."""
