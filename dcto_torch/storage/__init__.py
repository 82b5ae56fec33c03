"""The archive format."""
