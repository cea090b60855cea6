"""What `dxq.select` returns, and how it shows in a terminal and a notebook."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from html import escape
from os import PathLike
from typing import TYPE_CHECKING

from dxq.block import FitBlock
from dxq.errors import UsageError
from dxq.selection.answers import ask_levels
from dxq.selection.contest import Analysis
from dxq.selection.tables import Table, curve_probabilities, notes, scores_table, tails_rows
from dxq.settings.question import in_periods
from dxq.stats.trend import Steady
from dxq.store.flags import FLAGS, beyond_record_text
from dxq.store.schema import SCORES, SUMMARY, to_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_HEADER = ("selector", "estimate", "candidate", "flags")
_ADVICE = "Use calibrated for an alarm or a design, and robust as the best estimate."


@dataclass(frozen=True, slots=True)
class Answer:
    """One selector's answer to one target. A field that does not apply is None."""

    selector: str
    p: float
    return_period: float | None
    candidate: str
    estimate: float
    lower: float | None  # the interval is for the true quantile, and the same for each selector
    upper: float | None
    threshold: float | None
    n_exceed: int | None
    shape: float | None
    scale: float | None
    flags: tuple[str, ...]
    max_return_period: float | None = None  # that the record can carry, if the target is beyond it


def answers_in(rows: Table) -> tuple[Answer, ...]:
    columns = rows | {"flags": [tuple(text.split(",")) if text else () for text in rows["flags"]]}
    return tuple(map(Answer, *(columns[each.name] for each in fields(Answer))))


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answers for one sample.

    ``result["cv1"]`` is one selector's answer. With several targets, name one by its p or its
    return period, as in ``result["cv1", 0.9999]``. ``result.answers`` holds them all.
    """

    answers: tuple[Answer, ...]
    _analysis: Analysis
    _rows: Table
    _missing: int

    def __getitem__(self, key: str | tuple[str, float | str]) -> Answer:
        selector, target = key if isinstance(key, tuple) else (key, None)
        found = [answer for answer in self.answers if answer.selector == selector]
        if not found:
            raise KeyError(f"no selector {selector!r}; this result has {', '.join(self)}")
        if target is None:
            if len(found) > 1:
                raise UsageError(
                    f"this result has {len(found)} targets; name one by its p or return period, "
                    f"as in result[{selector!r}, {found[0].p!r}], or see result.summary"
                )
            return found[0]
        number = in_periods(target)
        for answer in found:
            if answer.p == number or math.isclose(answer.return_period or math.nan, number):
                return answer
        raise KeyError(f"no target has the p or return period {target!r}")

    def __iter__(self) -> Iterator[str]:
        return iter((*self._analysis.selectors, *self._analysis.fit.named))

    @property
    def n(self) -> int:
        """The number of values used."""
        return self._analysis.fit.n

    @property
    def n_missing(self) -> int:
        """The number of NaN and missing values dropped."""
        return self._missing

    @property
    def extremal_index(self) -> float:
        """About 1 over the mean size of a cluster of extremes; NaN if too few, or sorted."""
        return self._analysis.fit.extremal_index

    @cached_property
    def summary(self) -> "pd.DataFrame":
        """A row per target and selector, with the columns of a run's summary."""
        return to_table(self._rows, SUMMARY).to_pandas()

    @cached_property
    def scores(self) -> "pd.DataFrame":
        """A row per target, scoring selector and candidate, with its fit to the whole sample."""
        return to_table(scores_table(self._analysis, Steady()), SCORES).to_pandas()

    def plot(
        self, path: str | PathLike[str] | None = None, *, period: str = "period", units: str = ""
    ) -> "Figure":
        """Draw the diagnostic plots, and save them if given a PNG, SVG or PDF path.

        `period` and `units`, such as "year" and "mm", label the axes.
        """
        from dxq.report.figure import plot_unit

        fit, question = self._analysis.fit, self._analysis.question
        curve_t = curve_probabilities([self._analysis])
        [row] = tails_rows(
            [self._analysis], ask_levels(FitBlock([fit]), question, also=curve_t), curve_t
        )
        return plot_unit(self.summary.assign(units=units), self.scores, row, path, period)

    def __repr__(self) -> str:
        return _as_text(self._analysis, self.answers)

    def _repr_html_(self) -> str:
        return _as_html(self._analysis, self.answers)


def _digits(analysis: Analysis) -> int:
    """Enough significant digits to tell levels apart, however far from zero the data lie."""
    low, high = analysis.fit.minimum, analysis.fit.maximum
    return min(17, 5 + max(0, round(math.log10(max(abs(low), abs(high)) / (high - low)))))


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:#,.{digits}g}"


def _title(analysis: Analysis) -> str:
    fit, tail = analysis.fit, analysis.question.tail
    word, extreme = ("maximum", fit.maximum) if tail == "upper" else ("minimum", fit.minimum)
    return (
        f"{tail.capitalize()} tail of {fit.n:,} values, "
        f"{word} {_number(extreme, _digits(analysis))}"
    )


def _warnings(analysis: Analysis, answers: Sequence[Answer]) -> list[str]:
    beyond = [asdict(answer) for answer in answers if "beyond_record" in answer.flags]
    period = analysis.fit.period if analysis.fit.dated or analysis.fit.annual else ""
    return [beyond_record_text(row, period) for row in beyond[:1]]


def _caption(analysis: Analysis, answer: Answer) -> str:
    rare = min(answer.p, 1 - answer.p)
    parts = [f"p = {answer.p:.{3 - math.floor(math.log10(rare))}f}".rstrip("0")]
    if answer.return_period is not None:
        parts.append(f"return period {answer.return_period:,.6g}")
    if answer.lower is not None and answer.upper is not None:
        lower, upper = (_number(end, _digits(analysis)) for end in (answer.lower, answer.upper))
        parts.append(f"{analysis.question.level * 100:g}% interval {lower} to {upper}")
    return ", ".join(parts)


def _blocks(
    analysis: Analysis, answers: Sequence[Answer]
) -> list[tuple[str, list[tuple[str, ...]]]]:
    """A caption and rows for each target."""
    size, digits = len(answers) // len(analysis.targets), _digits(analysis)
    rows: list[tuple[str, ...]] = [
        (one.selector, _number(one.estimate, digits), one.candidate, ", ".join(one.flags))
        for one in answers
    ]
    return [(_caption(analysis, answers[i]), rows[i : i + size]) for i in range(0, len(rows), size)]


def _footnotes(analysis: Analysis, answers: Sequence[Answer]) -> list[str]:
    flags = dict.fromkeys(flag for answer in answers for flag in answer.flags)
    meanings = [f"{flag}: {FLAGS[flag]}" for flag in flags]
    advice = [_ADVICE] if "calibrated" in analysis.selectors else []
    return [*notes(analysis.fit, analysis.question), *meanings, *advice]


def _as_text(analysis: Analysis, answers: Sequence[Answer]) -> str:
    lines = [*_warnings(analysis, answers), _title(analysis)]
    for caption, rows in _blocks(analysis, answers):
        table = [_HEADER, *rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["", caption]
        lines += [
            f"  {name:{widths[0]}}  {level:>{widths[1]}}  {model:{widths[2]}}  {flags}".rstrip()
            for name, level, model, flags in table
        ]
    return "\n".join([*lines, "", *_footnotes(analysis, answers)]).rstrip()


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _as_html(analysis: Analysis, answers: Sequence[Answer]) -> str:
    heads = [*_warnings(analysis, answers), _title(analysis)]
    parts = [f"<p><b>{escape(head)}</b></p>" for head in heads]
    for caption, rows in _blocks(analysis, answers):
        body = "".join(_html_row(row, "td") for row in rows)
        parts.append(
            f"<p>{escape(caption)}</p>"
            f"<table><thead>{_html_row(_HEADER, 'th')}</thead><tbody>{body}</tbody></table>"
        )
    parts += [f"<p><small>{escape(note)}</small></p>" for note in _footnotes(analysis, answers)]
    return f"<div>{''.join(parts)}</div>"
