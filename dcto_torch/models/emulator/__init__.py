"""What is believed of the simulator: a function, an emulator of its runs, or the user's own model."""
