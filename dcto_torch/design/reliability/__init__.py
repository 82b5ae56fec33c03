"""The probability that a part in service breaks a limit."""
