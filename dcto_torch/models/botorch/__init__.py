"""The calibrated model and the emulator as BoTorch models."""
