"""Telling a row of units from a row of names or of data."""

import re
import unicodedata
from collections.abc import Sequence

from dcto_torch.tables.cells import Kind, is_blank, kind

_SYMBOLS = "m|g|s|A|K|mol|cd|Hz|N|Pa|J|W|Wh|C|V|F|Ω|S|T|H|l|L|bar|rad|eV|Nm|Ns|Pas|Ah|M|t|B"
_WORDS = (
    "min|h|hr|d|yr|sec|deg|degc|degf|rpm|ppm|ppb|psi|ksi|atm|torr|in|ft|lb|lbf|lbm|oz|gal|mph|db|ohm|cfs|"
    "usd|eur|gbp|pct|percent|ratio|fraction|count|unit|unitless|dimensionless|kelvin|celsius|second|"
    "minute|hour|day|year|meter|metre|gram|kilogram|newton|pascal|volt|watt|joule|degree|radian|inch|"
    "kg|mm|cm|km|mpa|gpa|kpa|pa|hz|au|yyyy|dd"
)
_FACTOR = (
    rf"(?:[pnμumcdhkMGT]?(?:{_SYMBOLS})|(?i:(?:{_WORDS})s?)|[°º] ?[CFK]?|[%‰$€£])(?:(?:\^|\*\*)?[-−]?\d)?"
)
_UNIT = re.compile(rf"[\[(].*[\])]|a\.u\.|(?:1/|/)?{_FACTOR}(?:[-/*·⋅. ()]+{_FACTOR})*\)?")
# As in "0.2l": a number with a slip in it, which must be reported and not skipped.
_MISTYPED = re.compile(r"(?!1/|10\^)[-+<>~]?[.,]?\d")


def is_units_row(cells: Sequence[object]) -> bool:
    """Whether a row under the header holds no number, and a third or more of its words are units."""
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
