"""Notes and checksums that only their content gives away."""

import re

from dxq.errors import NotData
from dxq.sources.text.decoding import Text

_DIGEST = "(?=[0-9]*[a-f])[0-9a-f]{32,128}"
_CHECKSUM = re.compile(rf"{_DIGEST} [ *].*[a-z].*|(md5|sha\d+) ?\(.+\) ?= {_DIGEST}", re.IGNORECASE)
_NUMERIC_FIELD = re.compile(r"(^|[,;\t|])[ \"]*[-+.]?\d[-+\d.:/e]*[ \"]*($|[,;\t|])")
_WORD = re.compile(r"[^\W\d_]{2}")


def pass_over_companion(text: Text) -> None:
    """Raise NotData for a list of checksums, or for a .txt file of prose."""
    lines = [line for line in text.head[:4096].split("\n")[:-1] if line.strip()]
    if lines and all(map(_CHECKSUM.fullmatch, lines)):
        raise NotData(text.label, "a list of checksums")
    # Under any other name, prose may be an error page that was saved in place of the data.
    if lines and text.label.lower().endswith(".txt") and _is_prose(text.head.strip().split("\n")):
        raise NotData(text.label, "notes, without a table")


def _is_prose(lines: list[str]) -> bool:
    with_digits = [line for line in lines if re.search(r"\d", line)]
    if len(with_digits) > max(3, len(lines) / 3) or any(map(_NUMERIC_FIELD.search, with_digits)):
        return False
    tokens = [token for line in lines for token in line.split()]
    return sum(bool(_WORD.match(token)) for token in tokens) >= 0.6 * len(tokens)
