"""Users' text, made safe for a terminal."""

import os


def printable(text: str) -> str:
    """Spell out control characters, with which a name could move the cursor or fake a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def short_path(path: str) -> str:
    """Relative to the working directory, if it lies within."""
    return path.removeprefix(os.path.join(os.getcwd(), ""))
