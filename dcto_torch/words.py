"""Joins names as a sentence has them."""

from collections.abc import Iterable


def in_words(names: Iterable[str], most: int = 6) -> str:
    """Joins names as "a, b and c", and shortens the list when there are many."""
    listed = list(names)
    if len(listed) > most:
        listed = [*listed[: most - 1], f"{len(listed) - most + 1} more"]
    return "".join(listed) if len(listed) < 2 else f"{', '.join(listed[:-1])} and {listed[-1]}"
