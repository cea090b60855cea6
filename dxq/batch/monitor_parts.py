"""Tables of many series: a worker takes in one part's new values, and stages its levels.

The levels follow from `observed/` alone. New values add a file to `levels/`. If an earlier one
changed, or a file is not as the part's state has it, the part is worked through from its start.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from dxq.batch.cache import Sampler, Unit
from dxq.check import STRAY_GAP, are_ahead, equal_to, stray_note, strays
from dxq.errors import DxqError, InputError, Unusable, WriteError, describe
from dxq.monitoring.far_tail import FarTail
from dxq.monitoring.ignoring import Calendar
from dxq.monitoring.observed import Observed, Record, Rows
from dxq.monitoring.record import Floats, Records
from dxq.monitoring.tables import (
    LEVELS,
    Watched,
    encode_state,
    far_digest,
    level_groups,
    levels_since,
    load_state,
    read_levels,
    with_tails,
)
from dxq.monitoring.target import Setup
from dxq.monitoring.tracker import METHOD, Tracker
from dxq.series import NO_TIME, Series, Times
from dxq.settings.tables import TableOptions
from dxq.sources.text.header import name_key
from dxq.store import names
from dxq.store.commit import Commit
from dxq.store.manifest import Written, is_intact
from dxq.store.storage import digest

_MOST_FILES = 60  # records of one part; then they are written again as one
_SLACK = 0.1  # of `keep`, by which a part may outgrow it before it is cut back
_NEVER = np.iinfo(np.int64).max

Facts = dict[str, str]


@dataclass
class History:
    """What a part's state holds of one series."""

    rows: int = 0  # that have a level, and their checksum
    checksum: int = 0
    last: int | None = None  # the latest time, if no row is or may come to be a stray
    strays: str = ""  # a note on those
    first: int | None = None  # the earliest time
    is_waiting: bool = False  # whether later rows were held back until they settle
    facts: Facts = field(default_factory=dict)


@dataclass(frozen=True)
class Part:
    number: int
    name: str
    units: Sequence[Unit]  # those of its series that this run's input has
    records: Sequence[Record]
    levels: Sequence[str]  # its files there, oldest first
    inputs: Mapping[str, str] | None = None  # that a survey has already taken in


class Survey(NamedTuple):
    """What the fleet must know of a part before any levels are set."""

    excesses: Records
    latest: int
    inputs: Mapping[str, str] | None
    notes: list[str]


@dataclass
class Done:
    watched: Watched | None = None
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
    setup: Setup
    zone: str | None
    calendar: Calendar
    far: FarTail
    until: int = _NEVER  # later values have not settled
    keep: int = 0  # microseconds; 0 for all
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

    def survey(self, part: Part) -> Survey:
        """Take in the new values and pass over them, but stage nothing."""
        update, inputs = _Update(self, part, is_survey=True), None
        with suppress(InputError):  # which the next pass reports
            update.run()
            inputs = update.inputs
        return Survey(update.tracker.excesses, update.latest, inputs, update.done.notes)

    def failed(self, part: Part, error: str) -> Done:
        """The part's results as they were, with every series failed."""
        update = _Update(self, part)
        update.errors = dict.fromkeys([*update.series, *update.units] or [part.name], error)
        return update.outcome()


class _Update:
    def __init__(self, writer: PartWriter, part: Part, is_survey: bool = False) -> None:
        self.writer, self.part, self.folder = writer, part, writer.sampler.folder
        self.is_survey = is_survey
        self.units = {unit.name: unit for unit in part.units}
        self.done, self.state_file = Done(), f"{names.STATE}/{part.name}"
        self.made_from = [METHOD, writer.setup.of_levels, writer.zone, writer.codes]
        self.errors: dict[str, str] = {}
        self.unusable: dict[str, str] = {}
        self.added: dict[str, int] = {}
        self._load()

    def _load(self) -> None:
        saved = load_state(self.folder, self.state_file)
        state = saved.head if saved else {}
        self.earlier_facts: dict[str, Facts] = {}
        if isinstance(state, list):  # format 2, whose values are all in `levels/`
            self.earlier_facts = {name: own["facts"] for name, own in state[1]}
            state = {"files": state[0]}
        self.files: dict[str, str] = state.get("files", {})  # the checksum of each
        self.through: int = state.get("through", 0)  # the last record that has its levels
        self.inputs: dict[str, str] = state.get("inputs", {})  # the last that was taken in
        self.is_same_question = state.get("made_from") == self.made_from
        self.until: int = state.get("until", _NEVER)
        self.since: int = state.get("since", NO_TIME) if self.writer.keep else NO_TIME
        self.ignored, self.far = state.get("ignored"), state.get("far")
        self.tracker, self.series = Tracker.start(self.writer.setup), dict[str, History]()
        if saved and self.is_same_question:
            self.tracker = saved.tracker(self.writer.setup)
            self.series = {name: History(**own) for name, own in state["series"]}
        self.latest: int = state.get("latest", NO_TIME)  # of the rows that have a level

    @property
    def is_waiting(self) -> bool:
        return any(own.is_waiting for own in self.series.values())

    @property
    def _is_overgrown(self) -> bool:
        keep, firsts = self.writer.keep, (own.first for own in self.series.values())
        first = min((time for time in firsts if time is not None), default=_NEVER)
        is_old = keep and first < self._present - keep * (1 + _SLACK)
        return bool(is_old) or len(self.observed.records) > _MOST_FILES

    @property
    def _present(self) -> int:
        """The latest time, but for series whose clock is far ahead: those must not age the rest."""
        lasts = self.tracker.memory.watched["last"]
        return int(lasts[~are_ahead(lasts)].max(initial=0))

    def _ignored(self) -> str:
        return digest(self.writer.calendar.rows(self.tracker.names, self.latest))

    def _far(self) -> str:
        return far_digest(self.writer.far, self.latest)

    def run(self) -> None:
        last = max([self.through, *map(names.levels_number, [*self.files, *self.part.levels])])
        self.observed = observed = Observed(self.folder, self.part.name, self.part.records, last)
        unsound = [
            n for n, own in self.files.items() if not is_intact(self.folder, n, Written(own))
        ]
        loss = self._salvage(unsound) if observed.lacking else None
        if not loss:
            self._tidy()
        inputs, self.inputs = self.inputs, dict(self.part.inputs or self.inputs)
        observed.append(self._news())  # even after a loss, for tomorrow this input may be gone
        if loss:
            raise loss
        self.done.damaged += [record.name for record in observed.damaged]
        is_current = self.is_same_question and not unsound and {*self.files} == {*self.part.levels}
        is_current &= self.ignored == self._ignored() and (
            self.is_survey or self.far == self._far()
        )
        is_reported = self.through >= observed.rewritten and not self.is_survey
        afresh = self.writer.force or not is_current or observed.rewritten > self.through
        has_settled = self.until < self.writer.until and self.is_waiting
        afresh |= self.is_waiting and self.writer.until < self.latest
        if (
            afresh
            or observed.last > self.through
            or inputs != self.inputs
            or has_settled
            or self._is_overgrown
        ):
            try:
                self._write(afresh)
            except _Changed:
                inputs = self.inputs
                self._load()  # whose trackers have not moved
                self.inputs = inputs
                self._write(afresh=True)
        self.done.record = observed.records[-1].name if observed.records else ""
        if unsound and is_reported:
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
        # Rows that were held back until they settled are in the file after that.
        later = {b for a, b in pairwise(every) if a in holders and self.writer.setup.settle}
        for name in sorted((holders | later) - {""}):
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
        if forget and forget & observed.facts().keys():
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
                stored = self.observed.rows(name, since=given.times[0]).current()
                news = given.take(given.times >= self.since).news_to(stored)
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
        writer, changes, observed = self.writer, Commit(), self.observed
        if afresh:
            self.tracker, self.latest = Tracker.start(writer.setup), NO_TIME
        self.tracker.places(sorted(observed.facts(0 if afresh else self.through)))
        groups = level_groups(
            self.tracker, self._due(afresh), writer.zone, writer.calendar, writer.far
        )
        if self.is_survey:
            deque(groups, maxlen=0)
            return
        files = {} if afresh else dict(self.files)
        if (first := next(groups, None)) is not None:
            if names.levels_file(self.part.name, observed.last) in files:  # rows have only settled
                observed.append([], even_empty=True)
            self._stage_levels(changes, files, chain([first], groups))
        changes.removed += self.part.levels if afresh else ()
        if self._is_overgrown:
            files = self._cut_back(changes, files)
        state = {"made_from": self.made_from, "through": observed.last, "files": files}
        state |= {"inputs": self.inputs, "until": writer.until, "since": self.since}
        state |= {"latest": self.latest, "ignored": self._ignored(), "far": self._far()}
        state["series"] = [(name, vars(own)) for name, own in self.series.items()]
        staged = changes.stage(self.folder, self.state_file)
        self.folder.write_bytes(staged, encode_state(state, self.tracker))
        self.done.changes = changes

    def _stage_levels(
        self, changes: Commit, files: dict[str, str], groups: Iterable[pa.Table]
    ) -> None:
        file = names.levels_file(self.part.name, self.observed.last)
        columns = with_tails(LEVELS, self.writer.setup)
        files[file] = self.folder.write_chunks(changes.stage(self.folder, file), groups, columns)

    def _cut_back(self, changes: Commit, files: Mapping[str, str]) -> dict[str, str]:
        """Make one record and one file of levels, without what is too old. The models go on."""
        observed, sources = (
            self.observed,
            [changes.staged.pop(name, name) for name in sorted(files)],
        )
        if self.writer.keep:
            self.since = max(self.since, self._present - self.writer.keep)
            self.tracker.drop_before(self.since)

        def kept() -> Iterator[tuple[str, Facts, Rows]]:
            for name, facts in sorted(observed.facts().items()):
                rows = observed.rows(name)
                rows = rows.take(rows.times >= self.since)
                if own := self.series.get(name):
                    judged = self._settled(self._without_codes(rows.current()), replace(own))
                    judged = judged.take(~strays(judged.times))
                    own.rows, own.checksum = len(judged.times), judged.checksum()
                    own.first = int(judged.times[0]) if own.rows else None
                yield name, facts, rows

        observed.rewrite(kept())
        changes.removed += [*files, *(record.name for record in observed.superseded)]
        joined: dict[str, str] = {}
        self._stage_levels(changes, joined, levels_since(self.folder, sources, self.since))
        return joined

    def _due(self, afresh: bool) -> Iterator[tuple[str, Times, Floats]]:
        """Each series' rows that are to get their levels."""
        before, self.series = self.series, {} if afresh else dict(self.series)
        waiting = {name: own.facts for name, own in self.series.items() if own.is_waiting}
        news = self.observed.facts(0 if afresh else self.through)
        for name, facts in sorted((waiting | news).items()):
            old = before.get(name) or History()
            history = History() if afresh else old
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
            if len(rows.times):
                history.first = history.first if history.rows else int(rows.times[0])
                self.latest = max(self.latest, int(rows.times[-1]))
            history.rows += len(rows.times)
            history.checksum = rows.checksum(history.checksum)
            history.facts, self.series[name] = facts, history
            yield name, rows.times, rows.values

    @cached_property
    def _taken_before(self) -> int:
        return max([0, *map(names.levels_number, self.part.levels)])

    def _appended(self, name: str, history: History) -> Rows | None:
        """The new rows, if they plainly follow the others."""
        if history.last is None:
            return None
        rows = self.observed.rows(name, self.through)
        if history.is_waiting and not (rows.times <= history.last).any():
            rows = self.observed.rows(name, since=history.last + 1)
            rows = rows.take(rows.times > history.last)
        rows = self._without_codes(rows.current())
        gaps = np.diff(rows.times, prepend=history.last)
        if len(gaps) and (gaps[0] <= 0 or gaps.max() > STRAY_GAP):
            return None
        rows = self._settled(rows, history)
        history.last += int(gaps[: len(rows.times)].sum())
        return rows

    def _settled(self, rows: Rows, history: History) -> Rows:
        count = np.searchsorted(rows.times, self.writer.until, "right")
        history.is_waiting = bool(count < len(rows.times))
        return rows.take(slice(count))

    def _all_rows(self, name: str, history: History) -> Rows:
        rows = self._without_codes(self.observed.rows(name).current())
        is_plain = len(rows.times) and np.diff(rows.times).max(initial=0) <= STRAY_GAP
        is_stray = strays(rows.times)
        history.strays = stray_note(rows.times[is_stray])
        if (rows.records[is_stray] > self._taken_before).any():
            self.done.notes.append(f"{name}: {history.strays}")
        rows = self._settled(rows.take(~is_stray) if history.strays else rows, history)
        history.last = int(rows.times[-1]) if is_plain and len(rows.times) else None
        return rows

    def _without_codes(self, rows: Rows) -> Rows:
        for code in self.writer.codes:
            rows = rows._replace(values=np.where(equal_to(rows.values, code), np.nan, rows.values))
        return rows

    def outcome(self) -> Done:
        self.done.notes = list(dict.fromkeys(self.done.notes))
        facts = {}
        for name, own in self.series.items():
            message = "; ".join(filter(None, (own.strays, own.facts.get("message"))))
            facts[name] = own.facts | {"message": message}
        for name, reason in self.unusable.items():
            facts[name] = facts.get(name, {}) | {"status": "skipped", "message": reason}
        new = sum(self.added.values())
        self.done.watched = Watched.of(self.tracker, self.writer.far, facts, self.errors, new)
        return self.done
