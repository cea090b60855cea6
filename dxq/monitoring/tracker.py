"""A block of series under watch: their state, and what has been found in them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from dxq.engine.cores import in_threads, one_by_one
from dxq.monitoring.far_tail import FarTail
from dxq.monitoring.findings import Findings
from dxq.monitoring.incidents import Ledger
from dxq.monitoring.kernel import Memory, Values, advance
from dxq.monitoring.model.state import BINS, LATEST, MODEL, PREDICTION
from dxq.monitoring.model.weights import START_WEIGHTS
from dxq.monitoring.record import Floats, Integers, Records, joined, taken
from dxq.monitoring.target import MAX_T, Setup
from dxq.monitoring.watch import EXCESS, INCIDENT, LOW, RISE, WATCHED, Rules
from dxq.series import SECOND, Times

METHOD = 3  # raise it when the levels or a record's layout change, so that states are made again

_LEDGER_ROWS = 4096
_QUARTER_HOUR = 900 * SECOND  # clocks change on these
_MAX_FORECAST = 1_000_000
_AT_ONCE = 256  # series whose state is copied for a forecast
_THREAD_ROWS = 2500  # fewer are not worth a thread
_CAPPED = f"the return period is at most {1 / MAX_T:g} time steps, so that is used"
_WARM_UP = "levels start after six days or 1,500 values"
_IDLE = 0.9  # the share of zeros from which a series has too few values for a rate


@dataclass
class Tracker:
    setup: Setup
    names: dict[str, int]  # each series' place
    memory: Memory
    closed: Records  # incidents
    rises: Records
    excesses: Records

    @classmethod
    def start(cls, setup: Setup, names: Iterable[str] = ()) -> Self:
        places = {name: place for place, name in enumerate(names)}
        target, shape = setup.target, (len(places), len(setup.sides))
        waiting = target.horizon // target.slot + 2 if target.horizon else 1
        memory = Memory(
            np.zeros(len(places), WATCHED),
            np.zeros(shape, MODEL),
            np.zeros((*shape, waiting), PREDICTION),
            np.zeros((*shape, BINS, LATEST + 1 if target.horizon else 0), np.float32),
            np.zeros(shape, INCIDENT),
        )
        memory.models["sign"] = [-1.0 if side == LOW else 1.0 for side in setup.sides]
        memory.models["start_weights"] = [own[target.horizon > 0] for own in START_WEIGHTS.values()]
        memory.open["series"], memory.open["side"] = np.arange(len(places))[:, None], setup.sides
        return cls(setup, places, memory, *(np.zeros(0, kind) for kind in (INCIDENT, RISE, EXCESS)))

    def places(self, names: Sequence[str]) -> Integers:
        """Those of these series, of which the new ones are added."""
        if new := [name for name in names if name not in self.names]:
            more, count = self.start(self.setup, new).memory, len(self.names)
            more.open["series"] += count
            self.memory = Memory(*map(joined, self.memory, more))
            self.names |= {name: count + place for place, name in enumerate(new)}
        return np.array([self.names[name] for name in names], np.int64)

    def to_arrays(self) -> list[NDArray[Any]]:
        return [*self.memory, self.closed, self.rises, self.excesses]

    @classmethod
    def from_buffers(cls, setup: Setup, names: Sequence[str], buffers: Sequence[Any]) -> Self:
        """`buffers` are the bytes of `to_arrays`, and can be written to."""
        forms = cls.start(setup).to_arrays()
        arrays = [np.frombuffer(own, form.dtype) for own, form in zip(buffers, forms, strict=True)]
        shaped = (
            own.reshape(len(names), *form.shape[1:])
            for own, form in zip(arrays[:-3], forms, strict=False)
        )
        return cls(setup, {name: i for i, name in enumerate(names)}, Memory(*shaped), *arrays[-3:])

    def far_tail(self, excesses: Records | None = None) -> FarTail:
        """That of the levels, from a whole fleet's excesses or else from this block's."""
        excesses = self.excesses if excesses is None else excesses
        return FarTail.learnt(excesses, "values", self.setup.target.horizon)

    def advance(
        self, rows: Values, far: FarTail | None = None, threads: bool = False
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """Each row's level for each tail, and whether it is an alarm. A series' rows are together.

        Without `far`, this block is the whole fleet.
        """
        if far is None and self.setup.target.is_far:
            far = self.far_tail(self.rehearsal(rows, threads))
        count = len(rows.values)
        levels, alarms = np.empty((count, len(self.setup.sides))), np.zeros(count, bool)
        starts = np.flatnonzero(np.diff(rows.series, prepend=-1))
        shares = min(count // _THREAD_ROWS, 16) if threads else 0
        cuts = np.unique(
            [0, *starts[:: max(len(starts) // shares, 1)][1:], count] if shares else [0, count]
        )
        far = far or self.far_tail(self.excesses[:0])

        def run(own: slice) -> list[list[Records]]:
            return self._run(
                Values._make(each[own] for each in rows), far, levels[own], alarms[own]
            )

        done = in_threads(one_by_one(run), [*map(slice, cuts[:-1], cuts[1:])])
        written = zip(
            [self.closed, self.rises, self.excesses],
            *(each for own in done for each in own),
            strict=True,
        )
        self.closed, self.rises, self.excesses = (joined(*parts) for parts in written)
        return levels, alarms

    def _run(
        self, rows: Values, far: FarTail, levels: Floats, alarms: NDArray[np.bool_]
    ) -> list[list[Records]]:
        setup, at, written = self.setup, 0, []
        rules = Rules(np.array(setup.windows, np.int64), float(setup.min_value), setup.budget > 0)
        while at < len(levels):
            ledger = Ledger.empty(_LEDGER_ROWS)
            at = advance(
                self.memory,
                setup.target,
                setup.target.slot,
                rules,
                far,
                rows,
                at,
                levels,
                alarms,
                ledger,
            )
            written.append(ledger.written())
        return written

    def _copy(self, places: Integers) -> Self:
        """Of the state of some series. Their findings start afresh, under their present places."""
        copy = self.start(self.setup)
        copy.memory = Memory(*(taken(each, places) for each in self.memory))
        return copy

    def rehearsal(self, rows: Values, threads: bool = False) -> Records:
        """The excesses as they will be after these rows. The far tail has no part in them."""
        places, series = np.unique(rows.series, return_inverse=True)
        copy = self._copy(places)
        copy.advance(rows._replace(series=series), self.far_tail(self.excesses[:0]), threads)
        return joined(self.excesses, copy.excesses)

    def forecast(self, far: FarTail, places: Integers) -> tuple[Integers, Times, Floats]:
        """The series, times and levels of the steps within the horizon, as they stand now."""
        horizon = self.setup.target.horizon
        found = [(places[:0], places[:0], np.zeros((0, len(self.setup.sides))))]
        for at in range(0, len(places) if horizon else 0, _AT_ONCE):
            copy = self._copy(some := places[at : at + _AT_ONCE])
            s = copy.memory.models[:, 0]
            steps = np.maximum(
                np.rint(s["usual_gap"]).astype(int), max(horizon // _MAX_FORECAST, 1)
            )
            counts = np.where(s["n_gaps"], horizon // steps, 0)
            series = np.repeat(np.arange(len(some)), counts)
            ahead = np.arange(len(series)) + 1 - (counts.cumsum() - counts)[series]
            times = s["last"][series] + steps[series] * ahead
            levels = copy.advance(Values(series, times, times, times, times * np.nan), far)[0]
            known = ~np.isnan(levels[:, 0])
            found.append((some[series][known], times[known], levels[known]))
        series, times, levels = map(np.concatenate, zip(*found, strict=True))
        return series, times, levels

    def drop_before(self, time: int) -> None:
        """Forget the incidents that ended earlier."""
        is_old = self.closed["end"] < time
        self.rises = self.rises[
            ~np.isin(Findings.key(self.rises), Findings.key(self.closed[is_old]))
        ]
        self.closed = self.closed[~is_old]

    def findings(self) -> Findings:
        memory = self.memory
        return Findings(
            [*self.names], memory.watched, memory.open, self.closed, self.rises, self.excesses
        )

    def summary(self, places: Integers) -> dict[str, Any]:
        """As columns: how the levels did, and whether to trust them."""
        w = {
            key: self.memory.watched[key][places]
            for key in ("n", "scored", "exceeded", "expected", "dropped", "zeros")
        }
        expected, beyond = w["expected"], w["exceeded"] + w["dropped"]
        with np.errstate(all="ignore"):
            ratio = np.where(expected > 0, w["exceeded"] / expected, math.nan)
        # The root of a Poisson count has a standard deviation of a half.
        many = (np.sqrt(w["exceeded"]) - np.sqrt(expected) > 1.75) & (ratio > 2)
        few = (np.sqrt(expected) - np.sqrt(beyond + 1) > 1.75) & (beyond < expected / 2)
        is_idle, is_new = (w["zeros"] >= _IDLE) & (w["scored"] > 0), w["scored"] == 0
        is_capped = (
            (self.memory.models["asked"][places, 0] == MAX_T)
            & ~is_new
            & (self.setup.target.t > MAX_T)
        )
        flags, messages = [""] * len(places), [""] * len(places)
        for i in np.flatnonzero(many | few | is_idle | is_new | is_capped):
            raised = {"too_many_alarms": many[i], "too_few_alarms": few[i], "sparse": is_idle[i]}
            notes = {
                f"{w['exceeded'][i]:,} alarms, where {expected[i]:,.1f} were expected": many[i]
                | few[i],
                f"{w['zeros'][i]:.0%} are zeros, so its rate may not hold": is_idle[i],
                _CAPPED: is_capped[i],
                f"{w['n'][i]:,} values so far; {_WARM_UP}": is_new[i],
            }
            flags[i] = ",".join(filter(raised.get, raised))
            messages[i] = "; ".join(filter(notes.get, notes))
        return {
            "status": np.where(is_new, "skipped", "ok").tolist(),
            "n": w["n"],
            "alarms": w["exceeded"],
            "expected": expected,
            "ratio": ratio,
            "flags": flags,
            "message": messages,
        }


def local_clock(times: Times, zone: str | None) -> Times:
    """What the clocks of a zone showed at times in UTC."""
    if zone in (None, "UTC") or not len(times):
        return times
    quarters, places = np.unique(times // _QUARTER_HOUR, return_inverse=True)
    clock = ZoneInfo(str(zone))
    moments = (datetime.fromtimestamp(900 * each, clock) for each in quarters.tolist())
    offsets = np.array([moment.utcoffset() for moment in moments], "m8[us]").astype(np.int64)
    return times + offsets[places]
