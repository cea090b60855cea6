"""The fits of many units: asking them, saving them, and reading them back."""

import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from html import escape
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dxq.block import FitBlock
from dxq.engine.cores import OnChunk, in_threads
from dxq.errors import Unusable, UsageError, describe
from dxq.model import TailFit
from dxq.selection import tables
from dxq.selection.answers import ask_levels, ask_rarities
from dxq.selection.arguments import as_items
from dxq.selection.fitter import check_years
from dxq.selection.tables import Table
from dxq.settings.base import validate
from dxq.settings.question import Query, Question, seconds_in
from dxq.store import schema
from dxq.store.storage import Storage, digest, locate

if TYPE_CHECKING:
    import pandas as pd

FIT_COLUMNS = ("fit", "fit_top", "fit_sketch")
_HEAD = ("unit", "status", "message", "n", "tail", "units", "flags")
_RARITY = pa.schema(
    {
        "unit": pa.string(),
        "value": pa.float64(),
        **{name: schema.SUMMARY.field(name).type for name in ("p", "return_period")},
        **{name: pa.string() for name in ("units", "status", "message", "flags")},
        "max_return_period": pa.float64(),
    }
)
_KNOWN = {*schema.SUMMARY.names, *schema.DURATION.names, *schema.TREND.names, *FIT_COLUMNS}
# A flag with its number; or a whole command line, which stays as it is.
_FLAG = re.compile(
    r"\bdxq \w+ .* --out .*|"
    r"--(time-column|per-period|p|by|months|years|duration|decluster)\b( [\d.]*\d)?"
)
_CHECKSUM = "dxq.checksum"
_SHOWN_UNITS = 10
_NEXT = "Levels are calibrated. Ask with .levels(return_period=...) or .return_period(value)."


@dataclass(frozen=True)
class Unit:
    """A fit for each duration, or none and the reason. `head` has the unit's own columns."""

    head: Mapping[str, Any]
    fits: Sequence[TailFit] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """The fitted tails of one unit or many, as `dxq.fit` and `dxq.load` give them."""

    _units: Sequence[Unit]
    _columns: Sequence[pa.Field] = field(default=())  # the source's own

    def levels(
        self,
        return_period: float | str | Iterable[float | str] | None = None,
        *,
        p: float | Iterable[float] | None = None,
        at: int | Iterable[int] | None = None,
        level: float = 0.9,
    ) -> "pd.DataFrame":
        """The robust and the calibrated level of each unit and target, with the summary's columns.

        Args:
            return_period: Such as 100 or ``"7d"``. A bare number is years, or days for flows.
            p: Targets as probabilities. With neither, the target is 1 - 1/(2n).
            at: The years to give levels for, if the fits have a trend.
            level: The coverage of the interval from ``lower`` to ``upper``.
        """
        asked = {"return_period": return_period, "p": p, "at": at}
        query = validate(Query, {"level": level} | {k: as_items(v) for k, v in asked.items()})
        return _frame(self.level_table(query))

    def return_period(
        self, value: float | Iterable[float], *, at: int | Iterable[int] | None = None
    ) -> "pd.DataFrame":
        """How rare each value is at each unit: the inverse of the calibrated level."""
        query = validate(Query, {"value": as_items(value), "at": as_items(at)})
        if not query.value:
            raise UsageError("give at least one value")
        return _frame(self.rarity_table(query))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one Parquet file, which `dxq.load` and `dxq query` open."""
        rows = [
            {**unit.head, **(fit.to_row() if fit else {})}
            for unit in self._units
            for fit in unit.fits or (None,)
        ]
        fields = [*map(schema.SUMMARY.field, _HEAD), *map(schema.TAILS.field, FIT_COLUMNS)]
        parent, _, name = locate(os.fspath(path)).rpartition("/")
        place = Storage(parent or "/")
        place.make_folder()
        table = pa.Table.from_pylist(rows, pa.schema([*fields, *self._columns]))
        place.write_parquet(name, table, {_CHECKSUM: _checksum(table)})

    def level_table(self, query: Query) -> pa.Table:
        own = schema.summary_schema({})
        fields = [*own, *self._columns, *self._design(schema.TREND, query)]
        work = partial(_by_unit, partial(_levels, query.question(self.period), query.at))
        return self._table(work, pa.schema(fields))

    def rarity_table(self, query: Query) -> pa.Table:
        fields = [*_RARITY, *self._design([schema.TREND.field("at")], query)]
        return self._table(partial(_by_unit, partial(_rarities, query)), pa.schema(fields))

    @property
    def period(self) -> str:
        """What a bare return period counts: ``"year"``, or ``"day"`` for flows."""
        return self._first.period if self._first else "year"

    @property
    def covariate(self) -> str | None:
        """The name of what the trend follows, if there is one."""
        return self._first.covariate.name if self._first and self._first.covariate else None

    @property
    def _first(self) -> TailFit | None:
        return next((unit.fits[0] for unit in self._units if unit.fits), None)

    def _design(self, trend_fields: Iterable[pa.Field], query: Query) -> list[pa.Field]:
        fit = self._first
        if query.at and fit and not fit.trend:
            raise UsageError(
                "these fits have no trend, so their levels are the same in every year: "
                "fit with --trend (trend= in Python), or leave out at"
            )
        if fit is None:
            return []
        check_years(fit.covariate, query.at)
        return [*schema.DURATION] * bool(fit.duration) + [*trend_fields] * bool(fit.trend)

    def _table(self, work: OnChunk[Sequence[TailFit], Table], columns: pa.Schema) -> pa.Table:
        """`work` is given the fits of many units at once, and gives each unit's rows."""
        fitted = [unit.fits for unit in self._units if unit.fits]
        answered = iter(in_threads(work, fitted, "answering"))

        def rows(unit: Unit) -> Table:
            if not unit.fits:
                return {name: [value] for name, value in unit.head.items()}
            size = len((table := next(answered))["unit"])
            return table | {each.name: [unit.head.get(each.name)] * size for each in self._columns}

        found = list(map(rows, self._units))
        return schema.to_table(tables.join(found), columns) if found else columns.empty_table()

    def __len__(self) -> int:
        return len(self._units)

    def _glance(self) -> tuple[str, "pd.DataFrame", list[str]]:
        """A title, the first units' levels, and the lines below them."""
        import pandas as pd

        counts = Counter(unit.head["status"] for unit in self._units)
        title = f"Fits of {len(self):,} unit{'s' * (len(self) != 1)}: "
        title += ", ".join(f"{count:,} {status}" for status, count in counts.items())
        if fit := self._first:
            title += f"; {fit.tail} tail" + f", in {fit.units}" * bool(fit.units)
            title += ", pooled" * bool(fit.prior or (fit.annual or {}).get("pool"))
            title += f", with a trend in {fit.covariate.name}" if fit.covariate else ""
        fits = [fit for unit in self._units[:_SHOWN_UNITS] for fit in unit.fits]
        frame = pd.DataFrame(map(_glance_row, fits)).fillna("")
        more = counts["ok"] - len({fit.unit for fit in fits})
        lines = [f"... and {more:,} more"] * (more > 0)
        notes = {note: fit.unit for fit in reversed(fits) for note in fit.notes}
        lines += [f"note on {unit}: {note}" for note, unit in reversed(notes.items())][
            :_SHOWN_UNITS
        ]
        lacking = [unit.head for unit in self._units if not unit.fits][:_SHOWN_UNITS]
        lines += [f"{head['status']} {head['unit']}: {head['message']}" for head in lacking]
        return (
            title,
            frame.loc[:, (frame != "").any()],
            [*map(_as_keywords, lines), *[_NEXT] * bool(fits)],
        )

    def __repr__(self) -> str:
        title, frame, lines = self._glance()
        return "\n".join([title, *[frame.to_string(index=False)] * bool(len(frame)), *lines])

    def _repr_html_(self) -> str:
        title, frame, lines = self._glance()
        table = frame.to_html(index=False, border=0) * bool(len(frame))
        below = "<br>".join(map(escape, lines))
        return f"<div><p><b>{escape(title)}</b></p>{table}<p><small>{below}</small></p></div>"


def _frame(table: pa.Table) -> "pd.DataFrame":
    frame = table.to_pandas()
    spelt = {text: _as_keywords(text) for text in frame["message"].dropna().unique()}
    return frame.assign(message=frame["message"].map(spelt)) if spelt else frame


def _as_keywords(message: str) -> str:
    """Advice that names flags, for a caller who has keyword arguments."""

    def spelt(flag: re.Match[str]) -> str:
        if not flag[1]:
            return flag[0]
        return flag[1].replace("-column", "").replace("-", "_") + "=" + (flag[2] or "").strip()

    return _FLAG.sub(spelt, message)


def _glance_row(fit: TailFit) -> dict[str, str]:
    row = {"unit": fit.unit}
    row |= {"duration": fit.duration or "", "at": str(fit.year or ""), "n": f"{fit.n:,}"}
    row |= {"max": f"{fit.maximum:.5g}"} if fit.sign > 0 else {"min": f"{fit.minimum:.5g}"}
    asked = {f"{count}-{fit.period}": Question(return_period=(count,)) for count in (10, 100)}
    for name, question in (asked if fit.per_period else {"once in 2n": Question()}).items():
        [table] = _by_unit(partial(_levels, question, ()), [[fit]])
        if table["status"][0] != "ok":
            continue
        is_beyond = "beyond_record" in table["flags"][1]
        row[name] = "record too short" if is_beyond else f"{table['estimate'][1]:.5g}"
    return row


def _levels(question: Question, at: Sequence[int], fits: FitBlock) -> list[Table]:
    return tables.level_tables(ask_levels(fits, question, at), question, at)


def _rarities(query: Query, fits: FitBlock) -> list[Table]:
    found = ask_rarities(fits, np.tile(query.value, (len(fits), 1)), query.at)
    return tables.rarity_tables(fits, found, query.value, query.at)


def _by_unit(
    ask: Callable[[FitBlock], list[Table]], units: Sequence[Sequence[TailFit]]
) -> list[Table]:
    """`ask` gives a table for each fit."""
    if not units:
        return []
    try:
        found = iter(ask(FitBlock.of_units(units)))
    except Unusable as reason:  # the curves of format 1 do not reach so far
        if len(units) == 1:
            return [tables.skipped(units[0][0], str(reason))]
        return [table for own in units for table in _by_unit(ask, [own])]
    return [tables.join(list(islice(found, len(own)))) for own in units]


def own_columns(stored: pa.Schema) -> list[pa.Field]:
    return [each for each in stored if each.name not in _KNOWN]


def head_of(row: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if name in _HEAD or name not in _KNOWN}


def fits_of(rows: Iterable[Mapping[str, Any]]) -> list[TailFit]:
    """A unit's stored fits, shortest duration first."""
    fits = []
    for row in rows:
        try:
            fits += [TailFit.from_row(row)] if row.get("fit") else []
        except (KeyError, TypeError, ValueError):
            cause = "it is damaged, or a later dxq wrote it"
            raise UsageError(f"cannot read the fit of {row['unit']!r}: {cause}") from None
    return sorted(fits, key=lambda fit: seconds_in(fit.duration) if fit.duration else 0)


def choose(names: Sequence[str], chosen: Sequence[str]) -> list[str]:
    """The chosen ones, or all."""
    for name in set(chosen).difference(names):
        close = get_close_matches(name, names, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the first are {', '.join(names[:3])}"
        raise UsageError(f"there is no unit {name!r}; {hint}")
    return list(dict.fromkeys(chosen or names))


def _checksum(table: pa.Table) -> str:
    """Of the content: Parquet's own checksums leave out the footer and the pages' headers."""
    arrays = [
        table[name].combine_chunks() for name in FIT_COLUMNS[1:] if name in table.column_names
    ]
    numbers = [
        np.asarray(part, float) for own in arrays for part in (own.value_lengths(), own.flatten())
    ]
    others = table.select([name for name in table.column_names if name not in FIT_COLUMNS[1:]])
    return digest([others.to_pydict(), *(digest(part.tobytes()) for part in numbers)])


def read_saved(path: str, chosen: Sequence[str] = ()) -> Fits:
    """What `Fits.save` wrote."""
    parent, _, name = locate(path).rpartition("/")
    place = Storage(parent or "/")
    try:
        with place.filesystem.open(place.path(name)) as stream:
            data = stream.read()
    except OSError as error:
        raise UsageError(f"cannot read {place.label}/{name}: {describe(error)}") from None
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        (table := file.read()).validate(full=True)
        stored = (file.metadata.metadata or {}).get(_CHECKSUM.encode())  # format 2 has none
        if stored and json.loads(stored) != _checksum(table):
            raise ValueError
    except (OSError, ValueError, pa.ArrowException):
        cause = "it is damaged, or not Parquet"
        raise UsageError(f"cannot read {place.label}/{name}: {cause}") from None
    if not {*_HEAD, *FIT_COLUMNS} <= set(table.column_names):
        raise UsageError(
            f"{place.label}/{name} holds no fits: give a result folder, or a file from Fits.save"
        )
    by_unit: dict[str, list[dict[str, Any]]] = {}
    for row in table.to_pylist():
        by_unit.setdefault(row["unit"], []).append(row)
    names = choose(list(by_unit), chosen)
    units = [Unit(head_of(by_unit[name][0]), fits_of(by_unit[name])) for name in names]
    return Fits(units, own_columns(table.schema))
