"""The measurements and their errors."""
