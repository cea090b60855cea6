"""One calendar date in any usual spelling."""

import re
from collections.abc import Iterable
from datetime import date

ORDERS = ("dmy", "mdy", "ymd")

# English, then the German, French, Spanish, Italian, Dutch and Portuguese names that differ.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de|at)\b|[年月日@]"
)
_PART = re.compile(r"[0-9]+|[^\W\d_]+|[^\s,./-]")
_SPAN = re.compile(r"([0-9]{4})[-/–]([0-9]{2}|[0-9]{4})")
_EPOCH = date(1970, 1, 1).toordinal()


def readings(text: str) -> dict[str, int]:
    """Days since 1970 under each order that makes a date of this lower-case text.

    A spelling that leaves no doubt, such as 2024/01/31 or 31 jan 2024, has the same day under
    all orders. A month stands for its first day.
    """
    parts = _PART.findall(_FILLER.sub(" ", text)) if len(text) < 60 else []
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    named = [part for part in parts if part in _MONTHS]
    digits = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) not in (2, 3) or len(named) > 1 or len(named) + len(digits) < len(parts):
        return {}
    if re.fullmatch(r"(?:19|20)\d\d-\d{3}", text):
        return _day_of_year(*digits)
    if len(digits[0]) == 4:
        year, *others = digits
    elif named or len(parts) == 2:
        *others, year = digits
    else:
        days = {order: _day(*(parts[order.index(field)] for field in "ymd")) for order in ORDERS}
        return {order: day for order, day in days.items() if day is not None}
    if len(parts) == 2 and len(year) != 4:
        return {}
    day = _day(year, *[*(str(_MONTHS[name]) for name in named), *others, "1"][:2])
    return {} if day is None else dict.fromkeys(ORDERS, day)


def are_year_spans(texts: Iterable[str]) -> bool:
    """Whether these are water years or the like. By itself, 2001/02 would be February."""
    spans = [_SPAN.fullmatch(text) for text in set(texts) if text]
    return len(spans) > 1 and all(
        span and str(int(span[1]) + 1).endswith(span[2]) for span in spans
    )


def _day_of_year(year: str, number: str) -> dict[str, int]:
    first, last = _day(year, "1", "1"), _day(year, "12", "31")
    if first is None or last is None or not 1 <= int(number) <= last - first + 1:
        return {}
    return dict.fromkeys(ORDERS, first + int(number) - 1)


def _day(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    number = int(year)
    if len(year) == 2:  # observations lie in the past
        number += 2000 if 2000 + number <= date.today().year else 1900
    try:
        return date(number, int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None
