"""Adaptive importance sampling, which starts the chains, and often does without them."""
