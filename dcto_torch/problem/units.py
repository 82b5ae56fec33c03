"""Holds every table of a problem to one unit for each column. Nothing is converted."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from dcto_torch.errors import InputError
from dcto_torch.tables import Table
from dcto_torch.tables.table import name_key
from dcto_torch.tables.units import split_unit, units_differ


class StatedUnit(NamedTuple):
    """A unit as it was written, and the label of the table that it was written in."""

    unit: str
    table: str


def stated_units(tables: Iterable[Table | None], names: Sequence[str]) -> dict[str, StatedUnit]:
    """Returns the first unit that the tables state for each of the named columns. They must all agree."""
    units: dict[str, StatedUnit] = {}
    for table in (table for table in tables if table is not None):
        require_units(table, names, units)
        own = {name: table.unit_of(table.header_of(name)) for name in filter(table.has, names)}
        units = {name: StatedUnit(unit, table.label) for name, unit in own.items() if unit} | units
    return units


def require_units(table: Table, names: Sequence[str], units: Mapping[str, StatedUnit]) -> None:
    """Refuses a table that gives one of the named columns in another unit."""
    found = {name: table.header_of(name) for name in filter(table.has, names)}
    for name in (name for name in names if name in units):
        # Asked for "sag [mm]", a table that has "sag [in]" has no such column, and would pass unread.
        namesakes = [
            header
            for header in table.columns
            if name_key(split_unit(header)[0]) == name_key(split_unit(name)[0])
            if header not in found.values()
        ]
        for header in [found[name]] if name in found else namesakes:
            if units_differ(units[name].unit, unit := table.unit_of(header)):
                raise InputError(
                    f'"{split_unit(name)[0]}" is in {units[name].unit} in {units[name].table}, but in {unit} '
                    f"in {table.label}. Units are never converted: give the column in one unit in both."
                )
    if len(set(found.values())) < len(found):
        # Raises the table's own refusal of one column for two names.
        table.numbers(list(found))
