"""Brings the content of an older archive to today's format, one format at a time.

A step works on plain data and imports no model, so it means the same however the rest of the package changes.
No other code knows what an older release saved.
"""

from typing import Any

from dcto_torch.storage.migrations import from_format_1, from_format_2

# By the format that the step starts from.
_STEPS = {1: from_format_1.upgrade, 2: from_format_2.upgrade}

FORMAT = max(_STEPS) + 1
"""The format that is written."""


def migrate(kind: str, content: Any, saved_format: int) -> None:
    """Changes `content` in place, from the `saved_format` to `FORMAT`."""
    for number in range(saved_format, FORMAT):
        _STEPS[number](kind, content)
