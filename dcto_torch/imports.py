"""Imports that wait for their first use, because Matplotlib and BoTorch load slower than a small fit runs."""

import warnings


def importing() -> warnings.catch_warnings:
    """Put around such an import. Several dependencies add warning filters, which are the user's to set."""
    return warnings.catch_warnings()
