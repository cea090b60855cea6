"""A column of values as numbers, whatever stands beside them: a unit, a flag or a bound."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from dxq.check import equal_to
from dxq.errors import InputError
from dxq.sources.text.cells import (
    Cells,
    Mask,
    Parsed,
    as_mask,
    distinct,
    groups_of,
    is_text,
    matches,
    replaced,
    shown,
    strings,
)
from dxq.sources.text.header import BOUND, SUFFIX, UNIT
from dxq.sources.text.numbers import SYMBOL, NumberReader

Values = NDArray[np.float64]

# What NDBC and USGS write for a value that was not observed. In another column these are words.
GAP = "(?i:mm|ice|eqp|ssn|bkw|dis|mnt|rat|[-*/_x]+)"

_MARKED = (
    rf"(?i)^(?P<before>{BOUND}|e)? *(?P<number>[-+−]?[\d.,' ]*\d\.?(?:e[-+]?\d+)?)"
    rf"[ \xa0]*(?P<after>{SUFFIX})?$"
)
_FLAG = re.compile(r"[A-Z]{1,3}|[abcefijnopqruvwxyz]|(?i:est)\.?|[^\w°]+|\(.\)")
_SECONDS = {
    name: size
    for names, size in (
        ("ns", 1e-9), ("µs μs us", 1e-6), ("ms msec", 1e-3), ("s sec secs second seconds", 1),
        ("min mins minute minutes", 60), ("h hr hrs hour hours", 3600), ("d day days", 86_400),
        ("week weeks", 604_800),
    )
    for name in names.split()
}  # fmt: skip
_LARGE = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "G": 1e9, "Bil": 1e9, "T": 1e12, "Tri": 1e12}
_LARGE |= {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)} | {"P": 1e15}
_SMALL = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2}
_COUNTED = re.compile(r"(?:B|b|bit|[Bb]ytes|p|c|req|ops|io|rd|wr)(?:/s|ps)?|rps")
_MEASURED = re.compile(r"(?:W|Wh|VA|V|A|J|Hz|Pa|m|g|[lL])(?:/[a-zA-Z]+)?")
_MOST_MARKS = 1000


def usual_mark(sample: Sequence[str]) -> str:
    """`unit` for cells like `12 ms`, `flag` for `1.5E` or `<1`, and nothing for a label: `5xx`."""
    found = (match for cell in sample[:50] if (match := re.match(_MARKED, cell)))
    marks = Counter(
        "unit"
        if _is_unit(m["after"] or "") or re.fullmatch(r".* [sBmW]", m[0])
        else "flag" * bool(m["before"] or re.search("[ .,]", m[0]))
        for m in found
    )
    return max(marks, key=marks.__getitem__, default="")


def _is_unit(text: str) -> bool:
    return len(text) > 1 and bool(_in_base(text)[0] != text or UNIT.fullmatch(text.lower()))


def is_unit(cell: str) -> bool:
    """Whether a cell by itself names a unit."""
    return cell in _SECONDS or _is_unit(cell)


def conversion(unit: str, target: str) -> float:
    """How many of the target one of the unit is; NaN if they measure different things."""
    (base, size), (other, its_size) = (_in_base(each.replace("L", "l")) for each in (unit, target))
    is_same = base == other or (len(base) > 3 and base.lower() == other.lower())
    return size / its_size if is_same else np.nan


def _in_base(unit: str) -> tuple[str, float]:
    """The unit without its prefix, and how many of those it is. A bare number's unit is ''."""
    if unit in _SECONDS:
        return "second", _SECONDS[unit]
    for prefix, size in {"": 1.0, **_LARGE, **_SMALL}.items():
        base = unit.removeprefix(prefix).strip() if unit.startswith(prefix) else None
        if base is None or (not base and prefix not in _LARGE):
            continue
        if (
            not base
            or _MEASURED.fullmatch(base)
            or (prefix not in _SMALL and _COUNTED.fullmatch(base))
        ):
            return {"bytes": "B", "Bytes": "B", "bps": "b/s", "Bps": "B/s"}.get(base, base), size
    return unit, 1.0


@dataclass(frozen=True)
class _Values(Parsed):
    def error(self, row: int) -> InputError:
        """Only a word may be a gap. To drop a cell that has digits might be to drop the tail."""
        cell = self.cells.trimmed()[row].as_py()
        advice = (
            f"If it marks a gap, and no value too large to measure, give --missing {shown(cell)}"
        )
        is_word = not re.search(r"\d|inf|∞|over|time ?d? ?out", cell, re.IGNORECASE)
        return self.cells.error(row, f"is not {self.expected}" + f". {advice}" * is_word)


class ValueReader:
    """Converts one column batch by batch. What the marks mean is settled when all are seen."""

    def __init__(self, numbers: NumberReader, codes: Sequence[str]) -> None:
        self._numbers, self._codes = numbers, codes
        self._marks = {"|": 0}  # what stands before a number and after it
        self._gaps: set[str] = set()

    def __call__(self, cells: Cells) -> tuple[Parsed, NDArray[np.int16] | None]:
        if self._codes and is_text(cells.values):
            coded = pc.is_in(cells.plain(), strings(code.lower() for code in self._codes))
            cells = replace(cells, values=replaced(cells.values, as_mask(coded), ""))
        parsed, marks = self._numbers.floats(cells), None
        values, missing, bad = parsed.values, parsed.missing, parsed.bad
        if bad.any() and is_text(cells.values):
            values, missing, bad = values.copy(), missing.copy(), bad.copy()
            rows, marks = np.flatnonzero(bad), np.zeros(len(cells), np.int16)
            values[rows], missing[rows], marks[rows] = self._marked(cells.where(bad))
            bad &= np.isnan(values) & ~missing
        for code in self._codes:
            with suppress(ValueError):  # a word, which is gone already
                missing = missing | equal_to(values, float(code))
        return _Values(cells, values, missing, bad, parsed.expected), marks

    def _marked(self, cells: Cells) -> tuple[Values, Mask, NDArray[np.int16]]:
        text = cells.trimmed()
        parts = groups_of(text, _MARKED)
        values = self._numbers.floats(replace(cells, values=parts["number"])).values
        found, index = distinct(pc.binary_join_element_wise(parts["before"], parts["after"], "|"))
        if len(self._marks.keys() | found) > _MOST_MARKS:
            raise cells.error(0, "is one of too many kinds of cell that are no numbers")
        gap = np.isnan(values)
        if gap.any():
            gap &= matches(text, GAP)
            self._gaps.update(distinct(cells.where(gap).trimmed())[0])
        marks = [self._marks.setdefault(mark, len(self._marks)) for mark in found]
        return values, gap, np.array(marks, np.int16)[index]

    def settle(
        self, values: Values, marks: NDArray[np.int16] | None, stated: str, notes: list[str]
    ) -> tuple[str, dict[int, tuple[str, str]]]:
        """Convert the values to one unit. Gives it, and the marks that are wrong and why.

        `stated` is the unit in the header, which is that of the bare numbers.
        """
        notes += self._numbers.notes + ["T, for a trace, was read as 0"] * bool(
            self._numbers.traces
        )
        if self._gaps:
            notes.append(f"{', '.join(map(shown, sorted(self._gaps)[:5]))} was read as a gap")
        if marks is None:
            return self._numbers.symbol.upper(), {}
        pairs = [mark.split("|") for mark in self._marks]
        if stated and any(
            _is_unit(stated) and _in_base(end)[0] == _in_base(stated)[0] for _, end in pairs
        ):
            pairs = [[before, after or stated] for before, after in pairs]
        seen = np.bincount(marks[~np.isnan(values)], minlength=len(pairs))
        telling = np.bincount(marks[np.abs(values) > 0], minlength=len(pairs))  # 0 is in any unit
        counts: Counter[str] = Counter()
        for (_, after), count in zip(pairs, telling.tolist(), strict=True):
            counts[after] += count
        ends = [after for _, after in pairs]
        unit, factors, flags = _meanings(+counts, values, np.array(ends, object), marks)
        wrong, scale = {}, np.ones(len(pairs))
        told: dict[str, Counter[str]] = {"flag": Counter(), "unit": Counter(), "bound": Counter()}
        for mark, (before, after) in enumerate(pairs):
            count = int(seen[mark])
            if before:
                told["bound" if before[0] in "<>≤≥" else "flag"][before] += count
            if after in factors:
                scale[mark] = factors[after]
                told["unit"][after or "no unit"] += count * (after != unit) * bool(telling[mark])
            elif after in flags or (after and not telling[mark] and _FLAG.fullmatch(after)):
                told["flag"][after] += count
            elif telling[mark]:
                cause = f"is not a number of {unit}, as most others are"
                wrong[mark] = (after, cause if unit else "has a unit, which most others lack")
        scaled = (scale != 1)[marks]
        values[scaled] *= scale[marks[scaled]]
        exact = scaled & (np.abs(values) >= 1) & (np.abs(values) < 1e9)
        values[exact] = values[exact].round(6)  # 1.11 s is 1110 ms, exactly
        notes += _notes(told, unit)
        return unit or self._numbers.symbol.upper(), wrong


def _meanings(
    counts: Counter[str], values: Values, ends: NDArray[np.object_], marks: NDArray[np.int16]
) -> tuple[str, dict[str, float], set[str]]:
    """The column's unit, the factor of each ending that converts to it, and the flags."""
    unit = max(counts, key=counts.__getitem__, default="")
    if not unit or unit in _LARGE:
        # 1.2K is 1,200 where the bare numbers run up to it and no further. Elsewhere K is a flag.
        bare = np.abs(values[(ends == "")[marks] & ~np.isnan(values)])
        is_short = bool({"k", "K", "Mil"} & set(counts)) and len(counts) > 1
        if is_short and ("" not in counts or 100 <= bare.max() <= 1000):
            large = _LARGE | {"B": 1e9, "bn": 1e9, "": 1.0}
            return "", {end: large[end] for end in counts if end in large}, set()
    base, size = _in_base(unit)
    factors = {end: _in_base(end)[1] / size for end in counts if base and _in_base(end)[0] == base}
    if base == "second" and "m" in counts:
        factors["m"] = 60 / size
    flags = {
        end
        for end in counts
        if _FLAG.fullmatch(end)
        and end not in ("K", "M", "G")
        and not re.fullmatch(SYMBOL, end.lower())
        if not end.isalpha() or not _is_unit(end)
    }
    if "B" in flags and "" in counts:  # ice, unless it stands where billions would
        marked, bare = (np.abs(values[(ends == end)[marks]]) for end in ("B", ""))
        flags -= {"B"} if np.nanmax(marked) * 1e4 < np.nanmedian(bare) else set()
    if (
        len(factors) < 2
        and len(counts) > 1
        and (unit in flags or not unit)
        and set(counts) != {"C", "F"}
    ):
        return "", {"": 1.0}, flags
    return unit, factors | {unit: 1.0}, {flag for flag in flags if not flag.isalpha()}


def _notes(told: dict[str, Counter[str]], unit: str) -> list[str]:
    forms = {
        "flag": "the flag {marks} beside {count} was ignored",
        "unit": "{count} with {marks} converted to " + (unit or "plain numbers"),
        "bound": "{count} with {marks} read as the bound itself",
    }
    notes = []
    for kind, form in forms.items():
        if found := +told[kind]:
            count = f"{found.total():,} value" + "s" * (found.total() > 1)
            notes.append(form.format(count=count, marks=", ".join(map(shown, list(found)[:6]))))
    if any(mark[0] in ">≥" for mark in +told["bound"]):
        notes[-1] += ", so upper levels may be too low"
    return notes
