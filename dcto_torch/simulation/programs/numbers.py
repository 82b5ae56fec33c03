"""Reads the numbers of a printout, each from a whole token, by the grammar that tables use."""

import re

from dcto_torch.tables.cells import readings, tidy

# Fortran writes a space for the exponent's plus, and drops the E from an exponent of three digits.
_FORTRAN = re.compile(r"(?<![\w.])(\d?\.\d+)(?:[ED] (?=\d\d\b)|(?<=\d\d)(?=[+-][1-3]\d\d(?![\d.])))")
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)")
_NOT_FINITE = re.compile(r"[+-]?(?:nan(?:\(\w+\))?|inf(?:inity)?)", re.IGNORECASE)
# SPICE's other suffixes are units too: "5m" may be metres, and "5K" kelvin.
_MEGA, _MICRO = dict.fromkeys(("meg", "Meg", "MEG"), "e6"), dict.fromkeys("uµ", "e-6")
_SUFFIXES = {**_MEGA, "k": "e3", **_MICRO, "n": "e-9", "p": "e-12"}
SUFFIX = "|".join(_SUFFIXES)


def mended(text: str) -> str:
    """Writes Fortran's exponents as C does, and puts a space between columns that a minus joins."""
    return _TOUCHING.sub(" ", _FORTRAN.sub(r"\1e", text))


def plain(token: str) -> str:
    """Rewrites `token` for a table: SPICE's suffix as an exponent, and what is not finite as NaN."""
    token = tidy(token)
    found = re.fullmatch(rf"([+-]?[\d.]+)({SUFFIX})", token)
    return found[1] + _SUFFIXES[found[2]] if found else "nan" if _NOT_FINITE.fullmatch(token) else token


def number_of(token: str) -> float | None:
    """Returns the number that all of `token` is, or None.

    With no column to go by, a comma may be part of a list.
    """
    token = plain(token)
    return float("nan") if token == "nan" else None if re.search("[, ]", token) else readings(token).get(".")
