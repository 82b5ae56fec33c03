"""Writes a file so that a crash leaves either the old one or the new one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dcto_torch.errors import InputError

PathLike = str | os.PathLike[str]


def checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is {type(path).__name__}. Give the name of a file.")
    return Path(os.path.expanduser(path))


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Opens a new file beside `path`, which takes its place once it is whole and on the disk."""
    # Through a link, so that the link stays one.
    target = Path(os.path.realpath(checked_path(path)))
    if target.is_dir():
        raise InputError(f'"{path}" is a folder. Give the name of a file.')
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise InputError(f'"{path}" is read-only, or not an ordinary file. Give another path.')
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as fault:
        raise InputError(f'"{path}" cannot be written: {fault.strerror}. Give another path.') from fault
    finally:
        with suppress(OSError):
            partial.unlink()
