"""The parts that every kind of result saves, as plain data for an archive, and back."""
