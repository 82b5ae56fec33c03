"""Simulators that are programs: input decks go in, and output files come back."""
