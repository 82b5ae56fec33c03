"""Converts the parts that results share to plain data for an archive, and back."""
