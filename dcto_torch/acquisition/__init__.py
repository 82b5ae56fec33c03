"""BoTorch acquisition functions."""
