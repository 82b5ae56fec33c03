"""Progress bars."""

import sys

from tqdm import tqdm


class _Bar(tqdm):
    # tqdm would otherwise leave a monitoring thread running in the user's process.
    monitor_interval = 0


def progress_bar(progress: bool | None, description: str, total: int | None = None) -> tqdm:
    """A bar on standard error. With `progress=None` it shows only in a terminal or a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return _Bar(desc=description, total=total, disable=not progress, file=sys.stderr, leave=False, miniters=1)
