"""Finding the inputs at which a simulator matches a series."""
