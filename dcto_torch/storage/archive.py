"""Writes and reads the archive, a zip file of a JSON manifest and NumPy arrays. See docs/archive.md."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.storage.atomic import PathLike, checked_path, replacing
from dcto_torch.storage.migrations import FORMAT, migrate
from dcto_torch.storage.tree import from_json, to_json
from dcto_torch.version import __version__

_SIGNATURE = "dcto_torch archive"
_MANIFEST = "manifest.json"
# Parsed JSON takes many times the memory of its text. All that is large is in the arrays.
_MAX_MANIFEST_BYTES = 100_000_000
# NumPy pads the header of an array to 128 bytes, unless it has very many axes.
_MAX_HEADER_BYTES = 256
# Booleans, numbers and times. An array of objects would need pickle.
_ARRAY_KINDS = "biufMm"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    OSError,
)


def write(path: PathLike, kind: str, content: Any) -> None:
    """Writes `content`, a tree of plain values, arrays and pandas tables, in place of any file at `path`."""
    arrays: list[np.ndarray] = []
    header = {"signature": _SIGNATURE, "format": FORMAT, "release": __version__, "kind": kind}
    manifest = json.dumps(header | {"content": to_json(content, arrays)}, allow_nan=False, indent=1).encode()
    # What could not be opened must not replace a file that can.
    limits.require_within("bytes of text in the archive", len(manifest), _MAX_MANIFEST_BYTES)
    size = len(manifest) + sum(array.nbytes + _MAX_HEADER_BYTES for array in arrays)
    limits.require_within("bytes in the archive", size, limits.MAX_UNPACKED_BYTES)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_entry(_MANIFEST), manifest)
        for number, array in enumerate(arrays):
            with archive.open(_entry(f"arrays/{number}.npy"), "w") as member:
                npy.write_array(member, array, (1, 0), allow_pickle=False)


def kind_of(path: PathLike) -> str:
    """Returns the kind of result that an archive holds, without reading its arrays."""
    source = checked_path(path)
    _require_zip(source)
    with blaming(source, _DAMAGE), zipfile.ZipFile(source) as archive:
        return str(_manifest(archive, source)["kind"])


def read(path: PathLike) -> tuple[str, Any]:
    """Returns the kind and the content that `write` was given, migrated to today's format."""
    source = checked_path(path)
    _require_zip(source)
    with blaming(source, _DAMAGE), zipfile.ZipFile(source) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        limits.require_within(f"bytes in {source.name} once unpacked", unpacked, limits.MAX_UNPACKED_BYTES)
        # The other methods do not stop unpacking at the size that the archive declares.
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise _foreign(source)
        manifest = _manifest(archive, source)
        unread = set(archive.namelist())

        def array(number: int) -> np.ndarray:
            # Each is read once, so that the check of the total size holds.
            unread.remove(name := f"arrays/{number}.npy")
            return _array(archive, name)

        kind, content = str(manifest["kind"]), from_json(manifest["content"], array)
        migrate(kind, content, manifest["format"])
        return kind, content


@contextmanager
def blaming(source: Path, faults: tuple[type[Exception], ...]) -> Iterator[None]:
    """Reports these `faults` as damage to the archive."""
    try:
        yield
    except InputError:
        raise
    except faults as fault:
        raise InputError(
            f"{source.name} is damaged or cut short ({type(fault).__name__}: {fault}). "
            "Copy it again from where it was saved, or save the result again."
        ) from fault


def _entry(name: str) -> zipfile.ZipInfo:
    """Returns a zip entry with no date, so that one result always gives the same bytes."""
    entry = zipfile.ZipInfo(name)
    entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return entry


def _foreign(source: Path) -> InputError:
    return InputError(f"{source.name} is not a dcto_torch archive. Give a file that .save(path) wrote.")


def _require_zip(source: Path) -> None:
    try:
        with source.open("rb") as file:
            start = file.read(2)
        size = source.stat().st_size
    except OSError as fault:
        reason = (
            "does not exist" if isinstance(fault, FileNotFoundError) else f"cannot be read: {fault.strerror}"
        )
        raise InputError(f'The archive "{source}" {reason}. Give a file that .save(path) wrote.') from None
    if not b"PK".startswith(start):
        raise _foreign(source)
    limits.require_within(f"bytes in {source.name}", size, limits.MAX_UNPACKED_BYTES)


def _manifest(archive: zipfile.ZipFile, source: Path) -> dict[str, Any]:
    if _MANIFEST not in archive.namelist():
        raise _foreign(source)
    size = archive.getinfo(_MANIFEST).file_size
    limits.require_within(f"bytes of text in {source.name}", size, _MAX_MANIFEST_BYTES)
    with archive.open(_MANIFEST) as member:
        manifest = json.loads(member.read(size))
    if not isinstance(manifest, dict) or manifest.get("signature") != _SIGNATURE:
        raise _foreign(source)
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{source.name} has format {manifest['format']}, from a newer dcto_torch "
            f"({manifest.get('release')}). This one, {__version__}, reads formats up to {FORMAT}. "
            "Upgrade it from where you installed it."
        )
    return manifest


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        # NumPy would set aside whatever memory the header asks for.
        if dtype.kind not in _ARRAY_KINDS or math.prod(shape) * dtype.itemsize != (
            archive.getinfo(name).file_size - member.tell()
        ):
            raise ValueError(f"{name} is not the array of numbers that it claims to be")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
