"""Every finding, with cross-validation, scores and sensitivity."""
