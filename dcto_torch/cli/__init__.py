"""The dcto command."""
