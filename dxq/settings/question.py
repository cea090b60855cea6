"""What is asked of each series, and of which part of it."""

import re
from datetime import timedelta
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from dxq.settings.base import Options, Several, _as_items, validate
from dxq.settings.candidates import ANNUAL, DEFAULT_SET, parse_candidate

DEFAULT_K = (3, 5, 9, 17)
MAX_K = 10_000
MAX_TARGETS = 1000
MAX_DURATIONS = 50

_SECONDS = {"year": 31_557_600, "month": 2_629_800, "week": 604_800, "day": 86_400}
_SECONDS |= {"hour": 3600, "minute": 60, "second": 1}
_SHORT = {"y": "year", "yr": "year", "a": "year", "mo": "month", "w": "week", "wk": "week"}
_SHORT |= {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "s": "second", "sec": "second"}
_TIME_SPAN = re.compile(r"([0-9]*\.?[0-9]+(?:e[0-9]+)?)[ -]?([a-z]+?)s?")


def seconds_in(text: str) -> float:
    """The length of a span such as 90min, 12h, 7d or 100y, or ValueError."""
    match = _TIME_SPAN.fullmatch(text.strip().lower())
    if not match or (unit := _SHORT.get(match[2], match[2])) not in _SECONDS:
        raise ValueError(
            f"{text!r} is not a length of time: write a number with s, min, h, d, w, mo or y, "
            "such as 12h or 7d"
        )
    return float(match[1]) * _SECONDS[unit]


def in_periods(span: Any, period: str = "year") -> Any:
    """A span with a unit as a number of years or days. A bare number counts those already."""
    if isinstance(span, timedelta):
        return span.total_seconds() / _SECONDS[period]
    if not isinstance(span, str):
        return span
    try:
        return float(span)
    except ValueError:
        return seconds_in(span) / _SECONDS[period]


def span_text(count: float, period: str = "year", digits: int = 4) -> str:
    """A number of years or days in words, in a smaller unit if it is less than one."""
    seconds = count * _SECONDS[period]
    for unit in ("year", "day", "hour", "minute", "second")[period != "year" :]:
        if (count := seconds / _SECONDS[unit]) >= 1 - 1e-9:
            break
    number = f"{float(f'{count:.{digits}g}'):,.12g}"
    return f"{number} {unit}{'s' * (number != '1')}"


@lru_cache
def _named(candidates: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.lower() for name in candidates if name.lower() in ANNUAL))


class Question(Options):
    period: ClassVar[str] = "year"  # what a bare return period counts

    p: Several[float] = Field(
        default=(),
        description="Target probability, such as 0.9999. For the lower tail, 0.0001 and 0.9999 "
        "both mean the level that one value in 10,000 falls below. Default: 1 - 1/(2n).",
    )
    return_period: Several[float] = Field(
        default=(),
        description="Target as a return period, such as 12h, 7d or 100y. A bare number is years, "
        "or days for flows.",
    )
    tail: Literal["upper", "lower"] = Field(
        default="upper", description="Which extreme to predict."
    )
    candidates: Several[str] = Field(
        default=(DEFAULT_SET,),
        description="The models that qs, cv1 and cv2 choose from: default (the standard 21), "
        "empirical, topK, qP, pwmK, hillK or gevB, as in default,gev365.",
    )
    folds: Literal["random", "interleaved", "blocked"] = Field(
        default="random",
        description="How values are dealt into folds. Blocked keeps clusters together.",
    )
    k: Several[int] = Field(default=(), description="Numbers of folds. Default: 3,5,9,17.")
    alpha: Several[float] = Field(
        default=(), description="In place of k: cross-validate at the trial level p - alpha/n."
    )
    weights: Several[float] = Field(
        default=(), description="A weight for each k or alpha. Default: equal."
    )
    decluster: int | None = Field(
        default=None,
        ge=1,
        le=10**9,
        description="Count a cluster of high values once. It ends after this many time steps "
        "(days, buckets or rows) without one.",
    )
    seed: int = Field(default=0, ge=0, description="Seed of the random folds.")
    min_size: int = Field(
        default=100,
        ge=1,
        description="Skip a unit with fewer usable values. Default: 100, or 10 annual maxima.",
    )
    level: float = Field(default=0.9, gt=0, lt=1, description="Coverage of the interval.")

    @property
    def sign(self) -> float:
        """Values times this have their extremes in the upper tail."""
        return 1.0 if self.tail == "upper" else -1.0

    @property
    def named(self) -> tuple[str, ...]:
        """The candidates that stand for an agency's method for annual maxima."""
        return _named(self.candidates)

    @field_validator("p")
    @classmethod
    def _probabilities(cls, given: tuple[float, ...]) -> tuple[float, ...]:
        for p in given:
            if not 0 < p < 1:
                hint = f"; for {p:g}% give {p / 100:.12g}" if 1 < p < 100 else ""
                raise ValueError(f"p must lie strictly between 0 and 1, not {p:g}{hint}")
        return tuple(dict.fromkeys(given))

    @field_validator("return_period", mode="before")
    @classmethod
    def _with_units(cls, given: Any) -> Any:
        return [in_periods(span, cls.period) for span in _as_items(given)]

    @field_validator("return_period")
    @classmethod
    def _periods(cls, given: tuple[float, ...]) -> tuple[float, ...]:
        if given and min(given) <= 0:
            raise ValueError(f"a return period must be above 0, not {min(given):g}")
        return tuple(dict.fromkeys(given))

    @field_validator("candidates")
    @classmethod
    def _known_candidates(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not names:
            raise ValueError("give at least one candidate")
        for name in names:
            parse_candidate(name)
        return names

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.p) + len(self.return_period) > MAX_TARGETS:
            raise ValueError(f"give at most {MAX_TARGETS} targets")
        if self.k and self.alpha:
            raise ValueError("give k or alpha, not both: each sets the numbers of folds")
        if not all(2 <= k <= MAX_K for k in self.k):
            raise ValueError(f"each k must lie between 2 and {MAX_K}")
        if not all(alpha > 0 for alpha in self.alpha):
            raise ValueError("each alpha must be above 0")
        expected = len(self.alpha or self.k or DEFAULT_K)
        if self.weights and len(self.weights) != expected:
            raise ValueError(
                f"give one weight for each {'alpha' if self.alpha else 'k'}: "
                f"{expected}, not {len(self.weights)}"
            )
        if self.weights and (min(self.weights) < 0 or max(self.weights) == 0):
            raise ValueError("no weight may be negative, and one must be above 0")
        return self


class FlowQuestion(Question):
    period: ClassVar[str] = "day"


class Pooling(Options):
    pool: bool | None = Field(
        None,
        description="Let the units learn from each other. Default: stations, maxima, trends.",
    )


class Query(Options):
    """A later question to fits that are stored."""

    return_period: Several[float | str | timedelta] = Field(
        default=(), description=Question.model_fields["return_period"].description
    )
    p: Several[float] = Field(default=(), description="Target as a probability, such as 0.9999.")
    value: Several[float] = Field(
        default=(), description="Give the return period of each of these values."
    )
    at: Several[int] = Field(
        default=(), description="For fits with a trend, the years to answer for."
    )
    level: float = Field(default=0.9, gt=0, lt=1, description="Coverage of the interval.")
    unit: tuple[str, ...] = Field(default=(), description="Only this unit. Repeat it for several.")
    to: str | None = Field(
        default=None,
        description="Write the table as CSV, as .parquet, or with - to standard output.",
    )

    @field_validator("unit", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return [*map(str, given if isinstance(given, list | tuple) else [given])]

    def question(self, period: str) -> Question:
        asked = self.model_dump(include={"return_period", "p", "level"})
        return validate(FlowQuestion if period == "day" else Question, asked)


class Design(Options):
    """Levels as engineers ask for them: over a duration, and in a given year."""

    duration: Several[str] = Field(
        default=(),
        description="Levels of the totals over these durations, such as 1h,6h or 1d,3d,7d.",
    )
    aggregate: Literal["sum", "mean"] = Field(
        default="sum", description="How the values within a duration are combined."
    )
    trend: str | None = Field(
        default=None,
        description="Let the extremes follow 'time', or a covariate: a file of year,value.",
    )
    at: Several[int] = Field(
        default=(),
        description="With a trend, the years to give levels for. Default: the record's last.",
    )

    @field_validator("at")
    @classmethod
    def _each_once(cls, given: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(given))

    @field_validator("duration", mode="before")
    @classmethod
    def _as_texts(cls, given: Any) -> Any:
        return [
            f"{each.total_seconds():.12g}s" if isinstance(each, timedelta) else str(each)
            for each in _as_items(given)
        ]

    @field_validator("duration")
    @classmethod
    def _durations(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        """Shortest first, and each length once."""
        by_length = {seconds_in(text): text for text in reversed(given)}
        if 0 in by_length or len(by_length) > MAX_DURATIONS:
            raise ValueError(f"give at most {MAX_DURATIONS} durations, each above 0")
        return tuple(by_length[length] for length in sorted(by_length))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.at and not self.trend:
            raise ValueError("at needs a trend: without one, the level is the same in every year")
        if self.aggregate != "sum" and not self.duration:
            raise ValueError("aggregate needs a duration, such as 7d")
        if len(self.at) > MAX_TARGETS:
            raise ValueError(f"give at most {MAX_TARGETS} years")
        return self


_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DASH = re.compile(r"\s*[-–:]\s*")


def _as_text(value: Any) -> Any:
    """TOML gives ``years = 1990`` as a number and ``months = [12, 1, 2]`` as a list."""
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return str(value) if isinstance(value, int) else value


_Spans = Annotated[str | None, BeforeValidator(_as_text)]


def _month(text: str) -> int:
    if text.isdecimal() and 1 <= int(text) <= 12:
        return int(text)
    if text[:3].lower() in _MONTH_NAMES:
        return _MONTH_NAMES.index(text[:3].lower()) + 1
    raise ValueError(f"{text!r} is not a month: write 7, 11-3 or 12,1,2")


def _months(text: str) -> tuple[int, ...]:
    chosen: list[int] = []
    for part in text.split(","):
        ends = [_month(end) for end in _DASH.split(part.strip(), maxsplit=1)]
        chosen += [(ends[0] + step - 1) % 12 + 1 for step in range((ends[-1] - ends[0]) % 12 + 1)]
    return tuple(dict.fromkeys(chosen))


def _years(text: str) -> tuple[int, int]:
    ends = _DASH.split(text.strip(), maxsplit=1)
    if not any(ends) or not all(re.fullmatch("([0-9]{4})?", end) for end in ends):
        raise ValueError(f"{text!r} is not a span of years: write 1940-2015, 1940- or 2015")
    first, last = int(ends[0] or 0), int(ends[-1] or 9999)
    if first > last:
        raise ValueError(f"{text!r} ends before it begins")
    return first, last


class Season(Options):
    months: _Spans = Field(default=None, description="Only these months, such as 11-3 or 12,1,2.")
    years: _Spans = Field(default=None, description="Only these calendar years, such as 1940-2015.")

    @field_validator("months", "years")
    @classmethod
    def _check_spans(cls, text: str | None, field: ValidationInfo) -> str | None:
        if text is not None:
            (_months if field.field_name == "months" else _years)(text)
        return text

    @property
    def season(self) -> tuple[int, ...]:
        """The chosen months in the order given, so that the first one opens the season."""
        return _months(self.months or "1-12")

    @property
    def year_span(self) -> tuple[int, int]:
        return _years(self.years or "0000-9999")
