"""Placing a simulator's runs, and focusing its emulator, where the posterior needs them."""
