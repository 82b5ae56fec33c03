"""Holds every table of a problem to one unit for each column. Nothing is converted."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from dcto_torch.errors import InputError
from dcto_torch.tables import Table
from dcto_torch.tables.table import name_key
from dcto_torch.tables.units import split_unit, units_differ


class StatedUnit(NamedTuple):
    """A unit as it was written, and the label of the table that it was written in."""

    unit: str
    table: str


def stated_units(
    tables: Mapping[str, Table | None], names: Sequence[str], constants: Collection[str] = ()
) -> dict[str, StatedUnit]:
    """Returns the first unit that the tables, by role, state for each named column. They must all agree.

    Only the runs hold the `constants`, so in another table "A" is never taken for a constant "a".
    """
    units: dict[str, StatedUnit] = {}
    for role, table in ((role, table) for role, table in tables.items() if table is not None):
        held = [name for name in names if role == "runs" or name not in constants]
        require_units(table, held, units)
        own = {name: table.unit_of(table.header_of(name)) for name in filter(table.has, held)}
        units = {name: StatedUnit(unit, table.label) for name, unit in own.items() if unit} | units
    return units


def require_units(table: Table, wanted: Sequence[str], units: Mapping[str, StatedUnit]) -> None:
    """Refuses a table that gives a column in another unit, or has one column for two `wanted` names.

    Any other name that has a unit leaves a column to a name that is wanted, or that is spelled just like it.
    """
    headers = {name: table.header_of(name) for name in filter(table.has, [*wanted, *units])}
    owners = {header: name for name, header in headers.items() if split_unit(header)[0] == name}
    owners |= {headers[name]: name for name in wanted if name in headers}
    names = [*wanted, *(n for n in units if n not in wanted and owners.get(headers.get(n, ""), n) == n)]
    found = {name: headers[name] for name in names if name in headers}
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
