"""A table's rows, split into one piece per unit."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dxq.errors import Ambiguous, InputError
from dxq.settings.tables import TableOptions
from dxq.sources.base import Piece
from dxq.sources.tables.codes import codes_among, equal_to, suspect_codes
from dxq.sources.tables.roles import Roles
from dxq.sources.tables.rows import Rows
from dxq.sources.tables.table import Table
from dxq.sources.text.cells import shown

_UNITS_IN_NAME = re.compile(r".+[(\[]([^()\[\]]{1,16})[)\]]")
_ENOUGH_TO_JUDGE = 30  # values in a group, for a code to stand apart from them


def split(
    table: Table, roles: Roles, rows: Rows, options: TableOptions, whole: str | None
) -> Iterator[Piece]:
    """If the table is one unit, `whole` is its name and its first error is raised."""
    name = table.layout.names[roles.value] if table.layout.has_header else ""
    in_name = _UNITS_IN_NAME.fullmatch(name)
    facts = {
        "column": name,
        "time_column": " + ".join(table.layout.names[column] for column in roles.time),
        "dated": rows.dated,
        "units": in_name[1] if in_name else rows.units,
        "notes": rows.notes,
    }
    present = codes_among(rows.values, options.not_missing)
    suspects = suspect_codes(rows.values, options.not_missing) if present else []
    order = np.argsort(rows.groups, kind="stable")
    ends = np.cumsum(np.bincount(rows.groups, minlength=len(rows.names)))
    for group, members in enumerate(np.split(order, ends[:-1])):
        if not len(members):
            continue  # its only rows were totals
        unit, values = whole or rows.names[group], rows.values[members]
        codes = suspects
        if present and len(rows.names) > 1 and len(values) >= _ENOUGH_TO_JUDGE:
            codes = suspects + suspect_codes(values, options.not_missing)
        error = rows.errors.get(group) or _code_error(table, roles, rows, members, codes)
        if error and whole:
            raise error
        if error:
            yield Piece(unit, table.file, error=str(error))
        elif rows.times is None:
            yield Piece(unit, table.file, {"values": values}, facts)
        else:
            yield Piece(unit, table.file, {"values": values, "times": rows.times[members]}, facts)


def _code_error(
    table: Table, roles: Roles, rows: Rows, members: NDArray[np.intp], codes: list[float]
) -> InputError | None:
    for code in codes:
        if len(lines := rows.lines[members[equal_to(rows.values[members], code)]]):
            count = f" ({len(lines):,} times)" if len(lines) > 1 else ""
            cause = (
                f"{code:.10g} in column {shown(table.layout.names[roles.value])}{count} looks like "
                f"a code for a missing value: give --missing {code:.10g} to drop it, "
                f"or --not-missing {code:.10g} if it is real"
            )
            if table.in_text:
                return Ambiguous(table.file, cause, int(lines[0]))
            return Ambiguous(table.file, f"row {lines[0]}: {cause}")
    return None
