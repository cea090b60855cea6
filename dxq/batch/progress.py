"""How a job tells whoever runs it what is going on."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

log = logging.getLogger("dxq")
log.addHandler(logging.NullHandler())


_NAMES_IN_A_NOTE = 5


def some(texts: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = len(texts) - _NAMES_IN_A_NOTE
    return ", ".join(texts[:_NAMES_IN_A_NOTE]) + (f" and {more:,} more" if more > 0 else "")


class Progress:
    """Shows nothing. The command line replaces it with a bar or with log lines."""

    @contextmanager
    def stage(self, name: str, total: float) -> Iterator[Callable[[float], None]]:
        """Give a function to call with each amount of the total as it is done."""
        yield lambda amount: None
