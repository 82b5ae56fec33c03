"""Reads columns of names: categories and groups, however they are spelled, and the gaps among them."""

from collections.abc import Collection, Sequence

import pandas as pd

from dcto_torch.tables import Table
from dcto_torch.tables.cells import Kind, is_missing, kind
from dcto_torch.tables.table import name_key

# Programs write these for a missing value. "Na" and "None" are more often sodium and a treatment.
_WRITTEN_BY_PROGRAMS = frozenset({"NA", "NaN", "nan", "NAN", "NaT", "null", "NULL"})


def label_key(text: str) -> str:
    """Returns what two spellings of a name share. Phones add a capital and a full stop to what was typed."""
    return name_key(text).removesuffix(".") or text


def labels_in(table: Table, name: str, known: Collection[str] = (), is_planned: bool = False) -> pd.Series:
    """Returns a column as text, which is empty where a cell is missing.

    A word such as "NA" is a name if it is `known`, or is written as the names beside it are. In a column
    that `is_planned`, and so has no gaps as a rule, it is one too if it comes about as often as they do.
    """
    texts = table.texts(name)
    counts = texts.value_counts()
    others = [text for text in counts.index if not is_missing(text)]
    keys = set(map(label_key, known))

    def is_name(word: str) -> bool:
        if word in known or not word.isalpha():
            return word in known
        if others and all(kind(text) is Kind.VALUE for text in others):
            return False
        # As "NA" beside "EU", or "na" beside "li".
        is_code = any(len(text) == len(word) == 2 and _case(text) == _case(word) for text in others)
        if label_key(word) in keys:
            return is_code or word not in _WRITTEN_BY_PROGRAMS
        is_usual = is_planned and counts[word] >= max(2, min(counts[others], default=0) / 2)
        return not known and (is_code or is_usual or word.istitle() or word == "none")

    return texts.mask(texts.isin([t for t in counts.index if is_missing(t) and not is_name(t)]), "")


def _case(text: str) -> str:
    return "".join("A" if letter.isupper() else "a" if letter.islower() else "?" for letter in text)


def categories_in(name: str, runs: Table | None, measurements: Table | None) -> list[str]:
    """Returns the sorted categories of a column, if it is text in every table that has it."""
    having = [table for table in (runs, measurements) if table is not None and table.has(name)]
    if not any(table.holds_names(name) for table in having):
        return []
    if not all(table.holds_names(name) or table.texts(name).map(is_missing).all() for table in having):
        return []
    found = spellings_of([text for table in having for text in labels_in(table, name, (), table is runs)])
    return [found[key] for key in sorted(found) if key]


def spellings_of(texts: Sequence[str]) -> dict[str, str]:
    """Returns each key's first spelling in alphabetical order, whatever the order of the rows."""
    return {label_key(text): text for text in sorted(set(texts), reverse=True)}
