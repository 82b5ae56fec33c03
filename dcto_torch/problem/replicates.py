"""Tells apart the runs that a random simulator made at one setting."""

from collections.abc import Sequence

import pandas as pd

from dcto_torch.tables import Table

SEED = "seed"
# A solver may print a time twice, on both sides of an event. Replicates differ at more of their times.
_MORE_VALUES = 1.25


def seed_column(names: Sequence[str]) -> str:
    """Names the column that numbers the replicates, in clean runs that have those inputs and outputs."""
    return f"{SEED}_" if SEED in names else SEED


def replicate_numbers(table: Table, rows: pd.DataFrame, inputs: Sequence[str]) -> pd.Series:
    """Returns each row's seed, or else how often its `inputs` have come before.

    Seeds that are not all numbers are numbered from -1 downwards.
    """
    order = rows.sort_index().groupby(list(inputs), dropna=False).cumcount().astype(float)[rows.index]
    if not table.has(name := seed_column(list(rows))):
        return order
    seeds = table.texts(name)
    numbers = pd.to_numeric(seeds, errors="coerce").astype(float)
    if numbers.notna().all() and numbers.nunique() == seeds.nunique():
        return numbers
    return (-1.0 - pd.Series(pd.factorize(seeds, sort=True)[0], seeds.index)).where(seeds != "", order)


def replicates_differ(
    rows: pd.DataFrame, numbers: pd.Series, settings: list[str], inputs: Sequence[str], outputs: Sequence[str]
) -> bool:
    """True if some setting has more values of an output than any one of its runs has."""
    for name in outputs:
        known = rows.dropna(subset=[*inputs, name])
        values = known.drop_duplicates([*inputs, name]).groupby(settings).size()
        longest = known.groupby([*settings, numbers[known.index].to_numpy()]).size().groupby(settings).max()
        if (values > _MORE_VALUES * longest).any():
            return True
    return False
