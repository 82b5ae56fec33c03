"""Makes plots and HTML from plain data."""
