"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


class _Bar(tqdm):
    # tqdm would otherwise leave a monitoring thread running in the user's process.
    monitor_interval = 0


def is_shown(progress: bool | None) -> bool:
    """Says whether to show progress. With None, it is shown only in a terminal or a notebook."""
    if progress is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return progress


def progress_bar(progress: bool | None, description: str, total: int | None = None, **form: Any) -> tqdm:
    """Returns a bar on standard error."""
    form |= {"file": sys.stderr, "leave": False, "miniters": 1, "disable": not is_shown(progress)}
    return _Bar(desc=description, total=total, **form)


@contextmanager
def progress_line(progress: bool | None, title: str) -> Iterator[Callable[[str], None] | None]:
    """Yields a function that shows the stage of work whose steps cannot be counted, or None."""
    with progress_bar(progress, title, bar_format="{desc} [{elapsed}]") as bar:

        def show(stage: str) -> None:
            text = f"{title}: {stage}" if stage else title
            # A new stage shows at once, and new numbers as often as tqdm sees fit.
            bar.set_description_str(text, refresh=text.partition(",")[0] != bar.desc.partition(",")[0])
            bar.update()

        yield None if bar.disable else show
