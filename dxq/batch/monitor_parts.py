"""Tables of many series: a worker takes in one part's new values, and stages its levels.

The levels follow from `observed/` alone. New values add a file to `levels/`. If an earlier one
changed, or a file is not as the part's state has it, the part is worked through from its start.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, cast

import numpy as np
import pyarrow as pa

from dxq.batch.cache import Sampler, Unit
from dxq.check import STRAY_GAP, equal_to, stray_note, strays
from dxq.errors import DxqError, InputError, Unusable, WriteError, describe
from dxq.monitoring.observed import Observed, Record, Rows
from dxq.monitoring.state import Target
from dxq.monitoring.tables import LEVELS, Watched, level_groups, load_state, read_levels, save_state
from dxq.monitoring.tracker import Tracker, local_clock
from dxq.series import Series, Times
from dxq.settings.tables import TableOptions
from dxq.sources.text.header import name_key
from dxq.store import names
from dxq.store.commit import Commit
from dxq.store.manifest import Written, is_intact

_MOST_FILES = 60  # records of one part; then they are written again as one

Facts = dict[str, str]


@dataclass
class History:
    """What a part's state holds of one series."""

    tracker: Tracker
    rows: int = 0  # that have a level, and their checksum
    checksum: int = 0
    last: int | None = None  # the latest time, if no row is or may come to be a stray
    strays: str = ""  # a note on those
    facts: Facts = field(default_factory=dict)


@dataclass(frozen=True)
class Part:
    number: int
    name: str
    units: Sequence[Unit]  # those of its series that this run's input has
    records: Sequence[Record]
    levels: Sequence[str]  # its files there, oldest first


@dataclass
class Done:
    series: list[Watched] = field(default_factory=list)
    changes: Commit = field(default_factory=Commit)
    damaged: list[str] = field(default_factory=list)  # files to keep out of the way
    notes: list[str] = field(default_factory=list)
    redone: list[str] = field(default_factory=list)  # the series whose earlier values changed
    record: str = ""  # the part's latest


class _Changed(Exception):
    """A series' values differ from those that have their levels."""


@dataclass(frozen=True)
class PartWriter:
    """Runs on a worker."""

    sampler: Sampler
    options: TableOptions
    target: Target
    zone: str | None
    force: bool = False
    forget: Sequence[str] = ()

    @property
    def codes(self) -> list[float]:
        """The numbers that mean no value, also among those taken in before they were named."""
        found = []
        for code in self.options.missing:
            with suppress(ValueError):
                found.append(float(code))
        return found

    def __call__(self, part: Part) -> Done:
        update = _Update(self, part)
        try:
            update.run()
        except InputError as error:
            return self.failed(part, str(error))
        return update.outcome()

    def failed(self, part: Part, error: str) -> Done:
        """The part's results as they were, with every series failed."""
        update = _Update(self, part)
        update.errors = dict.fromkeys([*update.series, *update.units] or [part.name], error)
        return update.outcome()


class _Update:
    def __init__(self, writer: PartWriter, part: Part) -> None:
        self.writer, self.part, self.folder = writer, part, writer.sampler.folder
        self.units = {unit.name: unit for unit in part.units}
        self.done, self.state_file = Done(), f"{names.STATE}/{part.name}"
        self.made_from = [list(writer.target), writer.zone, writer.codes]
        self.errors: dict[str, str] = {}
        self.unusable: dict[str, str] = {}
        self.added: dict[str, int] = {}
        self._load()

    def _load(self) -> None:
        state = load_state(self.folder, self.state_file) or {}
        self.earlier_facts: dict[str, Facts] = {}
        if isinstance(state, list):  # format 2, whose values are all in `levels/`
            self.earlier_facts = {name: own["facts"] for name, own in state[1]}
            state = {"files": state[0]}
        self.files: dict[str, str] = state.get("files", {})  # the checksum of each
        self.through: int = state.get("through", 0)  # the last record that has its levels
        self.inputs: dict[str, str] = state.get("inputs", {})  # the last that was taken in
        self.is_same_question = state.get("made_from") == self.made_from
        self.series: dict[str, History] = {}
        for name, own in state["series"] if self.is_same_question else ():
            tracker = Tracker.from_text(self.writer.target, own["tracker"])
            self.series[name] = History(**own | {"tracker": tracker})

    def run(self) -> None:
        last = max([self.through, *map(names.levels_number, [*self.files, *self.part.levels])])
        self.observed = observed = Observed(self.folder, self.part.name, self.part.records, last)
        unsound = [
            n for n, own in self.files.items() if not is_intact(self.folder, n, Written(own))
        ]
        loss = self._salvage(unsound) if observed.lacking else None
        if not loss:
            self._tidy()
        inputs = dict(self.inputs)
        observed.append(self._news())  # even after a loss, for tomorrow this input may be gone
        if loss:
            raise loss
        self.done.damaged += [record.name for record in observed.damaged]
        self.done.record = observed.records[-1].name if observed.records else ""
        is_current = self.is_same_question and not unsound and {*self.files} == {*self.part.levels}
        afresh = self.writer.force or not is_current or observed.rewritten > self.through
        if afresh or observed.last > self.through or inputs != self.inputs:
            try:
                self._write(afresh)
            except _Changed:
                inputs = self.inputs
                self._load()  # whose trackers have not moved
                self.inputs = inputs
                self._write(afresh=True)
        if unsound and self.through >= observed.rewritten:
            self.done.damaged += [name for name in unsound if name in self.part.levels]
            self.done.notes.append(
                f"{self.folder.label}/{unsound[0]} was missing or damaged, and is replaced"
            )

    def _salvage(self, unsound: Sequence[str]) -> InputError | None:
        """Take from `levels/` what no sound record has. Give an error if it lacks that too."""
        observed, found, unread = self.observed, dict[str, list[Rows]](), list(unsound)
        every = sorted({*self.files, *self.part.levels})
        # A file has the values of the records up to its number that no earlier file has.
        holders = {
            next((name for name in every if names.levels_number(name) >= number), "")
            for number in observed.lacking
        }
        for name in sorted(holders - {""}):
            try:
                for unit, times, values in read_levels(self.folder, name):
                    found.setdefault(unit, []).append(
                        Rows.of(times, values, names.levels_number(name))
                    )
            except InputError:
                unread.append(name)
        lacking = [record.name for record in observed.damaged if record.last in observed.lacking]
        lacking = lacking or [f"{names.OBSERVED}/{self.part.name}-*-{observed.lacking[0]:05}-*"]
        is_format_2 = not self.part.records and not self.through
        if lost := holders & {"", *unread}:
            files = " and ".join([*lacking[:1] * (not is_format_2), *sorted(lost - {""})[:1]])
            if not self.writer.force:
                cause = (
                    "missing or damaged, and no other copy of these values is left; restore it "
                    "from a backup, or give --force to go on with all the other values"
                )
                return InputError(f"{self.folder.label}/{files}", cause)
            self.done.notes.append(
                f"the values that only {self.folder.label}/{files} held are lost"
            )
            self.done.damaged += [name for name in lost if name in self.part.levels]
        elif not is_format_2:
            where = f"{self.folder.label}/{lacking[0]}"
            self.done.notes.append(
                f"{where} was missing or damaged: its values came back from levels/"
            )

        def rows(unit: str) -> Rows:
            own, salvaged = observed.rows(unit), Rows.joined(found.get(unit, [])).current()
            if not len(salvaged.times):
                return own
            as_then = own.take(own.records <= salvaged.records.max()).current()
            news = salvaged.news_to(as_then)
            is_replaced = np.isin(own.times, news.times) & np.isin(own.records, news.records)
            return Rows.joined([own.take(~is_replaced), news])

        facts = (
            self.earlier_facts
            | {name: own.facts for name, own in self.series.items()}
            | observed.facts()
        )
        units = sorted({*found, *observed.facts()})
        observed.rewrite((unit, facts.get(unit, {}), rows(unit)) for unit in units)
        self.inputs = {}
        return None

    def _tidy(self) -> None:
        observed, forget = self.observed, set(self.writer.forget)
        if len(observed.records) >= _MOST_FILES or (forget and forget & observed.facts().keys()):
            kept = sorted(each for each in observed.facts().items() if each[0] not in forget)
            observed.rewrite((unit, facts, observed.rows(unit)) for unit, facts in kept)
        for record in observed.superseded:
            self.folder.remove(record.name)
        for name in forget:
            self.inputs.pop(name, None)
            self.series.pop(name, None)

    def _news(self) -> Iterator[tuple[str, Facts, Rows]]:
        """What this run's input adds to the records."""
        known = None
        for name, unit in self.units.items():
            made_from = f"{unit.made_from} {self.writer.options.units}"
            if self.inputs.get(name) == made_from and not (unit.error or self.writer.force):
                continue
            known = self.observed.facts() if known is None else known
            try:
                series = self.writer.sampler.series(unit)
                if not series or not len(series.values):
                    continue
                if not series.dated:
                    raise Unusable(
                        "the monitor needs a date and time for each value: give --time-column"
                    )
                facts = self._facts(series, known.get(name, {}))
            except Unusable as reason:
                self.unusable[name] = str(reason)
            except WriteError:
                raise
            except Exception as error:
                self.errors[name] = describe(error)
            else:
                given = Rows.of(cast(Times, series.times) - series.utc_offset, series.values)
                news = given.news_to(self.observed.rows(name, since=given.times[0]).current())
                self.inputs[name] = made_from
                if len(news.times) or facts != known.get(name):
                    yield name, facts, news

    def _facts(self, series: Series, stored: Mapping[str, str]) -> Facts:
        """Raises DxqError if these values are not of the quantity that the history is of."""
        options, file = self.writer.options, series.attributes.get("file")
        facts = {key: str(series.attributes.get(key) or "") for key in ("column", "time_column")}
        facts |= {
            "units": series.units or stored.get("units", ""),
            "message": "; ".join(series.notes),
        }
        facts["form"] = "the steps of " * bool(options.counter)
        if stored.get("units") not in (None, "", facts["units"]) and not options.units:
            raise DxqError(
                f"{file}: the values of {series.name!r} are in {facts['units']}, and its "
                f"history is in {stored['units']}: convert them, or use another --out"
            )
        old, new = (
            f"{own.get('form', facts['form'])}{own.get('column')!r}" for own in (stored, facts)
        )
        if stored.get("column") and name_key(old) != name_key(new):
            cause = f"{file}: the values of {series.name!r} are {new}, and its history is of {old}"
            if not self.writer.force:
                raise DxqError(f"{cause}: use another --out, or give --force if they are the same")
            self.done.notes.append(f"{cause}: they are now one series")
        return facts

    def _write(self, afresh: bool) -> None:
        changes, through = Commit(), self.observed.last
        file = names.levels_file(self.part.name, through)
        files = {} if afresh else dict(self.files)
        groups = self._groups(afresh)
        if (first := next(groups, None)) is not None:
            staged = changes.stage(self.folder, file)
            files[file] = self.folder.write_chunks(staged, chain([first], groups), LEVELS)
        series = [
            (name, vars(own) | {"tracker": own.tracker.to_text()})
            for name, own in self.series.items()
        ]
        state = {"made_from": self.made_from, "through": through, "files": files}
        state |= {"inputs": self.inputs, "series": series}
        save_state(self.folder, changes.stage(self.folder, self.state_file), state)
        changes.removed += self.part.levels if afresh else ()
        self.done.changes = changes

    def _groups(self, afresh: bool) -> Iterator[pa.Table]:
        before, self.series = self.series, {} if afresh else dict(self.series)
        for name, facts in sorted(self.observed.facts(0 if afresh else self.through).items()):
            old = before.get(name) or History(Tracker.start(self.writer.target))
            history = History(Tracker.start(self.writer.target)) if afresh else old
            rows = None if afresh else self._appended(name, history)
            if rows is None:
                rows = self._all_rows(name, history)
                if rows.take(slice(old.rows)).checksum() != old.checksum:
                    if not afresh:
                        raise _Changed
                    self.done.redone.append(name)
                self.added[name] = int(np.count_nonzero(rows.records > self._taken_before))
                rows = rows.take(slice(history.rows, None))
            else:
                self.added[name] = len(rows.times)
            history.rows, history.checksum = (
                history.rows + len(rows.times),
                rows.checksum(history.checksum),
            )
            history.facts, self.series[name] = facts, history
            clocks = local_clock(rows.times, self.writer.zone)
            yield from level_groups(name, history.tracker, rows.times, rows.values, clocks)

    @property
    def _taken_before(self) -> int:
        return max([0, *map(names.levels_number, self.part.levels)])

    def _appended(self, name: str, history: History) -> Rows | None:
        """The new rows, if they plainly follow the others."""
        if history.last is None:
            return None
        rows = self._without_codes(self.observed.rows(name, self.through).current())
        gaps = np.diff(rows.times, prepend=history.last)
        if len(gaps) and (gaps[0] <= 0 or gaps.max() > STRAY_GAP):
            return None
        history.last += int(gaps.sum())
        return rows

    def _all_rows(self, name: str, history: History) -> Rows:
        rows = self._without_codes(self.observed.rows(name).current())
        is_plain = len(rows.times) and np.diff(rows.times).max(initial=0) <= STRAY_GAP
        history.last, is_stray = int(rows.times[-1]) if is_plain else None, strays(rows.times)
        history.strays = stray_note(rows.times[is_stray])
        if (rows.records[is_stray] > self._taken_before).any():
            self.done.notes.append(f"{name}: {history.strays}")
        return rows.take(~is_stray) if history.strays else rows

    def _without_codes(self, rows: Rows) -> Rows:
        for code in self.writer.codes:
            rows = rows._replace(values=np.where(equal_to(rows.values, code), np.nan, rows.values))
        return rows

    def outcome(self) -> Done:
        self.done.notes = list(dict.fromkeys(self.done.notes))
        for name in sorted({*self.series, *self.errors, *self.unusable}):
            own = self.series.get(name) or History(Tracker.start(self.writer.target))
            facts: dict[str, Any] = dict(own.facts)
            facts["message"] = "; ".join(filter(None, (own.strays, facts.get("message"))))
            one = Watched.of(
                name, own.tracker, facts, self.errors.get(name, ""), self.added.get(name, 0)
            )
            if name in self.unusable:
                one.summary.update(status="skipped", message=self.unusable[name])
            self.done.series.append(one)
        return self.done
