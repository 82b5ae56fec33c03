"""Weighs measurements and runs by how much of an answer's variance each would remove."""
