"""What was skipped, failed or flagged, and why."""

from dataclasses import dataclass

import pandas as pd

from dxq.store.flags import FLAGS

_MOST_REASONS = 20  # per status; the table of units has them all
_EXAMPLES = 6


@dataclass(frozen=True)
class Problem:
    kind: str  # failed, skipped or flagged
    reason: str
    count: int
    examples: list[str]
    flag: str = ""


def problems(units: pd.DataFrame) -> list[Problem]:
    return [*_unanswered(units, "failed"), *_unanswered(units, "skipped"), *_flagged(units)]


def explain_flag(flag: str) -> str:
    return FLAGS.get(flag, "")


def _unanswered(units: pd.DataFrame, status: str) -> list[Problem]:
    """Units whose messages differ only in their numbers share a reason."""
    messages = units.loc[units["status"] == status, "message"].fillna("")
    patterns = messages.str.replace(r"\d[\d,.]*", "0", regex=True)
    sizes = patterns.value_counts()
    found = []
    for pattern in sizes.index[:_MOST_REASONS]:
        group = messages[patterns == pattern]
        reason = group.iloc[0] if group.nunique() == 1 else f"For example: {group.iloc[0]}"
        found.append(_problem(status, reason, group.index))
    if (rest := patterns.isin(sizes.index[_MOST_REASONS:])).any():
        found.append(_problem(status, "Other reasons, given in the table.", messages.index[rest]))
    return found


def _flagged(units: pd.DataFrame) -> list[Problem]:
    flags = units.loc[(units["flags"] != "") & (units["status"] == "ok"), "flags"]
    each = flags.str.split(",").explode()
    return [
        _problem("flagged", explain_flag(flag), each.index[each == flag], flag)
        for flag in each.value_counts().index
    ]


def _problem(kind: str, reason: str, units: pd.Index, flag: str = "") -> Problem:
    return Problem(kind, reason, len(units), units[:_EXAMPLES].tolist(), flag)
