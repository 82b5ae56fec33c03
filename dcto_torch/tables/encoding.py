"""Turns the bytes of a table, a printout or a study file into text."""

from typing import Any

from charset_normalizer import from_bytes

# Numbers are no language. Judged as one, "1.5\n" passes for UTF-16, and "°C" in UTF-8 for "Â°C". So a narrow
# text is judged by one character, which leaves the first encoding that fits all its bytes.
_NARROW: dict[str, Any] = {"cp_isolation": ["utf_8", "cp1252", "latin_1"], "steps": 1, "chunk_size": 1}
_WIDE: dict[str, Any] = {"cp_isolation": ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]}


def decoded(data: bytes) -> str:
    options = _WIDE if 4 * data.count(0) > len(data) else _NARROW
    return str(from_bytes(data, threshold=1e9, preemptive_behaviour=False, **options).best() or "")
