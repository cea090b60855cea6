"""Plain tables and paragraphs on standard output, with users' text made safe for it."""

import os
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_UNWRAPPED = 10_000


def printable(text: str) -> str:
    """Spell out control characters, with which a name could move the cursor or fake a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def short_path(path: str) -> str:
    """Relative to the working directory, if it lies within."""
    return path.removeprefix(os.path.join(os.getcwd(), ""))


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """The reader, such as `head`, has seen enough; the job went no worse for that."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def console() -> Console:
    # In a file or a pipe, a row stays on one line, so that grep finds it whole.
    return _Console(width=None if sys.stdout.isatty() else _UNWRAPPED, highlight=False)


def say(text: str = "", style: str = "") -> None:
    console().print(Text(printable(text), style=style), soft_wrap=True)


def make_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[str], bold: str = ""
) -> Table:
    """Columns are aligned to the right, but for those named in `left`."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(
            Text(name),
            justify="left" if name in left else "right",
            style="bold" if name == bold else "",
            overflow="fold",
            no_wrap=name not in left,
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def fits(table: Table) -> bool:
    return Console(width=_UNWRAPPED).measure(table).maximum <= console().width
