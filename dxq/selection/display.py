"""A result as text for a terminal and as HTML for a notebook."""

import math
from collections.abc import Sequence
from html import escape

from dxq.selection.analysis import Analysis
from dxq.selection.answers import Answer, notes
from dxq.store.flags import FLAGS

_HEADER = ("selector", "estimate", "candidate", "flags")
_ADVICE = "Use calibrated for an alarm or a design, and robust as the best estimate."


def _digits(analysis: Analysis) -> int:
    """Enough significant digits to tell levels apart, however far from zero the data lie."""
    low, high = analysis.sample.minimum, analysis.sample.maximum
    return min(17, 5 + max(0, round(math.log10(max(abs(low), abs(high)) / (high - low)))))


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:#,.{digits}g}"


def _title(analysis: Analysis) -> str:
    sample, tail = analysis.sample, analysis.question.tail
    word, extreme = ("maximum", sample.maximum) if tail == "upper" else ("minimum", sample.minimum)
    return (
        f"{tail.capitalize()} tail of {len(sample.observed):,} values, "
        f"{word} {_number(extreme, _digits(analysis))}"
    )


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
    size, digits = len(analysis.selectors), _digits(analysis)
    rows: list[tuple[str, ...]] = [
        (one.selector, _number(one.estimate, digits), one.candidate, ", ".join(one.flags))
        for one in answers
    ]
    return [(_caption(analysis, answers[i]), rows[i : i + size]) for i in range(0, len(rows), size)]


def _footnotes(analysis: Analysis, answers: Sequence[Answer]) -> list[str]:
    flags = dict.fromkeys(flag for answer in answers for flag in answer.flags)
    meanings = [f"{flag}: {FLAGS[flag]}" for flag in flags]
    advice = [_ADVICE] if "calibrated" in analysis.selectors else []
    return [*notes(analysis), *meanings, *advice]


def as_text(analysis: Analysis, answers: Sequence[Answer]) -> str:
    lines = [_title(analysis)]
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


def as_html(analysis: Analysis, answers: Sequence[Answer]) -> str:
    parts = [f"<p><b>{escape(_title(analysis))}</b></p>"]
    for caption, rows in _blocks(analysis, answers):
        body = "".join(_html_row(row, "td") for row in rows)
        parts.append(
            f"<p>{escape(caption)}</p>"
            f"<table><thead>{_html_row(_HEADER, 'th')}</thead><tbody>{body}</tbody></table>"
        )
    parts += [f"<p><small>{escape(note)}</small></p>" for note in _footnotes(analysis, answers)]
    return f"<div>{''.join(parts)}</div>"
