"""Lists as a sentence has them."""

from collections.abc import Iterable


def in_words(names: Iterable[str], most: int = 6) -> str:
    """ "a, b and c", shortened when there are many."""
    listed = list(names)
    if len(listed) > most:
        listed = [*listed[: most - 1], f"{len(listed) - most + 1} more"]
    return "".join(listed) if len(listed) < 2 else f"{', '.join(listed[:-1])} and {listed[-1]}"
