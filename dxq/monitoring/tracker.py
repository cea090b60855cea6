"""One series under watch: its levels, incidents and forecast."""

import base64
import math
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from dxq.monitoring.state import BINS, INCIDENT, LATEST, LEVEL, MAX_T, STATE, Counts, Floats, Target
from dxq.series import SECOND, Times

METHOD = 2  # raise it when the levels change, so that stored states are not continued

_BLOCK = 1 << 18  # values per call of the kernel, which bounds the room kept for incidents
_QUARTER_HOUR = 900 * SECOND  # clocks change on these
_MAX_FORECAST = 1_000_000


@dataclass
class Tracker:
    target: Target
    state: NDArray[Any]  # one record of STATE
    rows: Floats  # predictions that await their time
    peers: Counts  # a histogram like `values` in each column; none without a horizon
    closed: NDArray[Any]  # the incidents that have ended, as INCIDENT

    @classmethod
    def start(cls, target: Target) -> Self:
        waiting = target.horizon // target.slot + 2 if target.horizon else 1
        rows = np.zeros((waiting, LEVEL + 1))
        peers = np.zeros((BINS, LATEST + 1 if target.horizon else 0), np.float32)
        return cls(target, np.zeros(1, STATE), rows, peers, np.zeros(0, INCIDENT))

    @classmethod
    def from_text(cls, target: Target, text: str) -> Self:
        tracker, data, at = cls.start(target), base64.b64decode(text), 0
        for part in (tracker.state, tracker.rows, tracker.peers):
            part[:] = np.frombuffer(data, part.dtype, part.size, at).reshape(part.shape)
            at += part.nbytes
        tracker.closed = np.frombuffer(data, INCIDENT, offset=at)
        return tracker

    def to_text(self) -> str:
        parts = (self.state, self.rows, self.peers, self.closed)
        return base64.b64encode(b"".join(part.tobytes() for part in parts)).decode()

    def advance(self, times: Times, values: Floats, clocks: Times | None = None) -> Floats:
        """The level of each value. Times must not fall, within a call or between calls.

        `clocks` are the times on the local clock, which the cycles follow.
        """
        from dxq.monitoring.kernel import advance  # a run with no new value needs no numba

        levels = np.empty(len(values))
        given = (times, times if clocks is None else clocks, values)
        for at in range(0, len(values), _BLOCK):
            block = slice(at, at + _BLOCK)
            time, clock, value = [
                np.array(each[block], kind)
                for each, kind in zip(given, ("i8", "i8", "f8"), strict=True)
            ]
            closed, slot = np.empty(len(time), INCIDENT), self.target.slot
            memory = (self.state, self.rows, self.peers)
            count = advance(*memory, self.target, slot, time, clock, value, levels[block], closed)
            self.closed = np.concatenate([self.closed, closed[:count]])
        return levels

    def alarms(self, values: Floats, levels: Floats) -> NDArray[np.bool_]:
        return np.isfinite(values) & (values > levels if self.target.sign > 0 else values < levels)

    def incidents(self) -> dict[str, NDArray[Any]]:
        """As columns. The last is `ongoing` if later values may still extend it."""
        is_open = self.state["alarms"] > 0
        columns = {
            name: np.concatenate([self.closed[name], self.state[name][is_open]])
            for name in INCIDENT.names or ()
        }
        return columns | {"ongoing": np.arange(len(columns["start"])) >= len(self.closed)}

    def forecast(self) -> dict[str, NDArray[Any]]:
        """The levels of the time steps within the horizon, as they stand now."""
        s = self.state[0]
        step = max(round(s["usual_gap"]), self.target.horizon // _MAX_FORECAST, 1)
        count = self.target.horizon // step if s["n_gaps"] else 0
        times = s["last"] + step * np.arange(1, count + 1)
        levels = deepcopy(self).advance(times, times * np.nan) if count else np.zeros(0)
        return {"time": times[~np.isnan(levels)], "level": levels[~np.isnan(levels)]}

    def summary(self) -> dict[str, Any]:
        """How the levels did, and whether to trust them."""
        s = self.state[0]
        alarms, expected = int(s["exceeded"]), float(s["expected"])
        ratio = alarms / expected if expected else math.nan
        flags, notes = [], []
        # The root of a Poisson count has a standard deviation of a half.
        root = math.sqrt(alarms + (alarms < expected))
        if abs(root - math.sqrt(expected)) > 1.75 and not 0.5 <= ratio <= 2:
            flags.append("too_many_alarms" if ratio > 1 else "too_few_alarms")
            notes.append(f"{alarms:,} alarms, where {expected:,.1f} were expected")
        if s["scored"] and s["t"] == MAX_T < self.target.t:
            notes.append(f"the return period is at most {1 / MAX_T:g} time steps, so that is used")
        if not s["scored"]:
            notes.append(f"{s['n']:,} values so far; levels start after six days or 1,500 values")
        return {
            "status": "ok" if s["scored"] else "skipped",
            "n": int(s["n"]),
            "alarms": alarms,
            "expected": expected,
            "ratio": ratio,
            "incidents": len(self.closed) + int(s["alarms"] > 0),
            "flags": ",".join(flags),
            "message": "; ".join(notes),
        }


def local_clock(times: Times, zone: str | None) -> Times:
    """What the clocks of a zone showed at times in UTC, which do not fall."""
    if zone in (None, "UTC") or not len(times):
        return times
    quarters = times // _QUARTER_HOUR
    starts = np.flatnonzero(np.diff(quarters, prepend=quarters[0] - 1))
    clock = ZoneInfo(str(zone))
    moments = (datetime.fromtimestamp(900 * each, clock) for each in quarters[starts].tolist())
    offsets = np.array([moment.utcoffset() for moment in moments], "m8[us]").astype(np.int64)
    return times + np.repeat(offsets, np.diff(starts, append=len(times)))
