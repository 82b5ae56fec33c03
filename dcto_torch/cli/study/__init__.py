"""The study file, read and checked whole without loading torch."""
