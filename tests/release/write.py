"""Writes archives for `saved/`, and records what each gives. A file that a release wrote is never replaced.

    python -m tests.release.write NAME ...

The names are those of `archives.ARCHIVES`, and the folder is that of the format being written. To add a file
from an earlier release, put its package first on the path:

    mkdir -p build/old && git archive COMMIT dcto_torch | tar -x -C build/old
    PYTHONPATH=build/old:. python -P -m tests.release.write NAME ...
"""

import json
import sys

from dcto_torch.storage.archive import FORMAT
from tests.release.archives import ARCHIVES, folder_of, opened, seen


def write(names):
    folder = folder_of(FORMAT)
    folder.mkdir(exist_ok=True)
    path = folder / "records.json"
    records = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    for name in names:
        if not (folder / f"{name}.dcto").exists():
            ARCHIVES[name][0]().save(folder / f"{name}.dcto")
        records[name] = seen(name, opened(name, folder))
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in records.items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    write(sys.argv[1:])
