"""Whether runs use the files of a folder for more than reading, or adding to a log."""

import os
from collections.abc import Collection
from pathlib import Path

# Past either, it is cheaper to suspect the runs than to clear them.
_MOST_ENTRIES, _MOST_BYTES = 2_000, 1_000_000


class FolderWatch:
    """Call `look` before the first run and after each. `ours` are paths that no run writes."""

    def __init__(self, root: Path, ours: Collection[Path]) -> None:
        self._root, self._ours = root.absolute(), {each.absolute() for each in ours}
        self._listings: dict[Path, tuple[int, set[str]]] = {}
        self._stamps: dict[Path, tuple[int, int]] = {}
        self._contents: dict[Path, bytes] = {}
        self._logs: set[Path] = set()
        self.saw_reuse = False

    @property
    def is_clear(self) -> bool:
        """Whether all that was written has shown itself to be a log."""
        return not self.saw_reuse and self._logs >= set(self._contents)

    def look(self) -> None:
        try:
            self.saw_reuse = self.saw_reuse or self._finds_reuse()
        except OSError:
            self.saw_reuse = True

    def _finds_reuse(self) -> bool:
        is_first, folders, count = not self._listings, [self._root], 0
        for folder in folders:
            changed, names = folder.stat().st_mtime_ns, set(os.listdir(folder))
            if folder.stat().st_mtime_ns == changed:
                was, had = self._listings.get(folder, (changed, names))
                # A folder that has changed and gained nothing has lost a file, even if we never saw it.
                if had - names or (was != changed and had == names):
                    return True
                self._listings[folder] = changed, names
            if (count := count + len(names)) > _MOST_ENTRIES:
                return True
            for path in {folder / name for name in names - {"__pycache__", ".git"}} - self._ours:
                if path.is_dir():
                    folders.append(path)
                elif path.is_file() and self._was_overwritten(path, is_first):
                    return True
        return False

    def _was_overwritten(self, path: Path, is_first: bool) -> bool:
        found, known = path.stat(), self._stamps.get(path)
        self._stamps[path] = found.st_size, found.st_mtime_ns
        if is_first or known == self._stamps[path]:
            return False
        if found.st_size > _MOST_BYTES:
            return True
        before, self._contents[path] = self._contents.get(path, b""), path.read_bytes()
        if 0 < len(before) < len(self._contents[path]):
            self._logs.add(path)
        return not self._contents[path].startswith(before)
