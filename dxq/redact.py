"""Paths as they may be shown or stored."""

import re

_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(\bhttps?://[^\s?]*)\?[^\s'\"]*[^\s'\":,]")


def redact(text: str) -> str:
    """Remove what can be a credential, the user part and the query, from each URL in the text.

    Bytes of a file name that are not UTF-8 are spelt out, since no result could hold them.
    """
    text = text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return _QUERY.sub(r"\1", _USER.sub("", text))
