"""Holds every finding about a result, with cross-validation, scores and sensitivity."""
