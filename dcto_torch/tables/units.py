"""Recognises the units that a table states, and compares two spellings of them with Pint."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import islice, product
from typing import Any

from dcto_torch.tables.cells import Kind, is_blank, kind

_SYMBOLS = "m|g|s|A|K|mol|cd|Hz|N|Pa|J|W|Wh|C|V|F|Ω|S|T|H|l|L|bar|rad|eV|Nm|Ns|Pas|Ah|M|t|B"
_WORDS = (
    "min|h|hr|d|yr|sec|deg|degc|degf|rpm|ppm|ppb|psi|ksi|atm|torr|in|ft|lb|lbf|lbm|oz|gal|mph|db|ohm|cfs|"
    "usd|eur|gbp|pct|percent|ratio|fraction|count|unit|unitless|dimensionless|kelvin|celsius|second|"
    "minute|hour|day|year|meter|metre|gram|kilogram|newton|pascal|volt|watt|joule|degree|radian|inch|"
    "kg|mm|cm|km|mpa|gpa|kpa|pa|hz|au|yyyy|dd|pound|feet|inches|liter|litre|hp|cal|btu|kip|mi|yd|cc|cp|ha"
)
_NAME = rf"[pnμumcdhkMGT]?(?:{_SYMBOLS})|(?i:(?:micro|milli|centi|kilo|mega|giga)?(?:{_WORDS})s?)"
_FACTOR = rf"(?:{_NAME}|[°º] ?[CFK]?|[%‰$€£])(?:(?:\^|\*\*)?[-−]?\d)?"
_UNIT = re.compile(rf"[\[(].*[\])]|a\.u\.|Avg|Smp|Tot|(?:1/|/)?{_FACTOR}(?:[-/*·⋅. ()]+{_FACTOR})*\)?")
# As in "0.2l": a number with a slip in it, which must be reported and not skipped.
_MISTYPED = re.compile(r"(?!1/|10\^)[-+<>~]?[.,]?\d")
_IN_HEADER = re.compile(r"(.+?)[ _]*(\[(?!\d+\]).+\]|\((?!\d+\)).+\))")
_TOKEN = re.compile(r"([^\W\d]+|[%‰°$€£])")
# What engineers mean by these, where Pint means something else or only one thing.
_MEANINGS = {
    "C": "degC C", "F": "degF F", "lb": "lb lbf", "lbm": "lb", "ton": "t ton long_ton", "Mm": "mm",
    "Ms": "ms", "gm": "g", "kgs": "kg", "msec": "ms", "usec": "us", "degK": "K",
    "pct": "percent", "au": "", "deg": "deg degC degF", "degrees": "deg degC degF", "cycles": "count turn",
    "Nm": "N*m", "kNm": "kN*m", "Nmm": "N*mm", "$": "USD", "€": "EUR", "£": "GBP",
}  # fmt: skip
# The readings of a unit multiply with each of its words, so a long text must not be read in every way.
_MOST_READINGS = 200


def is_units_row(cells: Sequence[object]) -> bool:
    """True if a row under the header holds no number, and a third or more of its words are units."""
    # "1" is the unit of a pure number.
    filled = [cell for cell in cells if not is_blank(cell) and str(cell).strip() != "1"]
    if any(kind(cell) is Kind.VALUE for cell in filled):
        return False
    words = [unicodedata.normalize("NFKC", str(cell)).strip() for cell in filled if kind(cell) is Kind.TEXT]
    if not words:
        return all(not str(cell).strip("-–— ") for cell in cells if not is_blank(cell))
    if any(map(_MISTYPED.match, words)):
        return False
    return 3 * sum(len(word) < 40 and bool(_UNIT.fullmatch(word)) for word in words) >= len(words)


def split_unit(header: str) -> tuple[str, str]:
    """Splits a header such as "mass [kg]" or "mass (kg)" into the name and what the brackets hold."""
    found = _IN_HEADER.fullmatch(header.strip())
    return (found[1], found[2]) if found else (header, "")


def is_unit(bracketed: str) -> bool:
    """True if bracketed text is a unit.

    Square brackets always hold a unit. Round ones may hold a remark, as in "stress (peak)".
    """
    return bracketed.startswith("[") or bool(bracketed and _sizes(bracketed, loosely=False))


def is_same_unit(first: str, second: str) -> bool:
    return bool(_sizes(first, loosely=False) & _sizes(second, loosely=False))


def units_differ(first: str, second: str) -> bool:
    """True if both are known units, and no way to read them makes them one."""
    if not first or not second or first.strip("[]()") == second.strip("[]()"):
        return False
    one, other = _sizes(first, loosely=False), _sizes(second, loosely=False)
    if not one or not other or one & other:
        return False
    # Letter case tells mPa from MPa. Beside "mm", though, "MM" is no megamolar.
    if {size[0] for size in one} & {size[0] for size in other}:
        return True
    return not _sizes(first, loosely=True) & _sizes(second, loosely=True)


@cache
def _registry() -> Any:
    import pint  # It takes a second to load, and most tables never need it.

    units: Any = pint.UnitRegistry(on_redefinition="ignore")
    # Pint takes a hertz for one radian a second.
    for line in ("hertz = turn / second = Hz", "ppb = 1e-9", "USD = [usd]", "EUR = [eur]", "GBP = [gbp]"):
        units.define(line)
    return units


@cache
def _sizes(unit: str, loosely: bool) -> frozenset[tuple[Any, str, str]]:
    """Returns, for each way to read `unit`, its dimensions and what 0 and 1 of it are in base units."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("−", "-").strip()
    text = "1" if text in ("[-]", "(-)") else re.sub(r"^\[(.*)\]$|^\(([^()]*)\)$", r"\1\2", text)
    text = re.sub(r"(?i)(?:°|\bdeg(?:rees?)?) ?([CFK])(?:elsius|ahrenheit)?\b", r"deg\1", text)
    text = re.sub(r"(?<=[^\W\d])\^?(-?\d)", r"**\1", re.sub(r"[·⋅]|[-.](?=[^\W\d])", "*", text))
    sizes = set()
    # "J/kg K" is usually J/(kg K).
    for form in (text, re.sub(r"/([^/]+)", r"/(\1)", text)) if text else ():
        parts = [_meanings(part, loosely) if at % 2 else [part] for at, part in enumerate(_TOKEN.split(form))]
        for reading in islice(product(*parts), _MOST_READINGS):
            # Pint's parser raises errors of many kinds on text that is no unit.
            with suppress(Exception):
                parsed = _registry().parse_units("".join(reading))
                zero, one = (_registry().Quantity(each, parsed).to_root_units() for each in (0.0, 1.0))
                # "1/min" may count turns or radians.
                turns = (1, 6.283185307179586) if re.fullmatch(r"1 / \w+", str(parsed)) else (1,)
                sizes |= {(one.dimensionality, f"{zero.m:.4g}", f"{one.m * each:.5g}") for each in turns}
    return frozenset(sizes)


def _meanings(token: str, loosely: bool) -> list[str]:
    """Returns the units that one word may stand for.

    `loosely`, in any letter case, or as a product such as "mK".
    """
    # Pint finds a unit in nearly any few letters: "pcs" would be parsecs.
    if len(token) < 5 and token not in _MEANINGS and not re.fullmatch(_FACTOR, token, re.IGNORECASE):
        return []
    parse = _registry().parse_unit_name
    found = _MEANINGS[token].split() if token in _MEANINGS else [token] * bool(parse(token) or token in "%‰°")
    if loosely or not (found or token in _MEANINGS):
        cased = (token.lower(), token.capitalize())
        found += [prefix + name for each in cased for prefix, name, _ in parse(each, case_sensitive=False)]
    if loosely:
        halves = [(token[:at], token[at:]) for at in range(1, len(token))]
        found += [f"{left}*{right}" for left, right in halves if parse(left) and parse(right)]
    return [f"({each})" for each in found]
