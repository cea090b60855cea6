"""How a job tells whoever runs it what is going on."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("dxq")
log.addHandler(logging.NullHandler())


class Progress:
    """Shows nothing. The command line replaces it with a bar or with log lines."""

    @contextmanager
    def stage(self, name: str, total: float) -> Iterator[Callable[[float], None]]:
        """Give a function to call with each amount of the total as it is done."""
        yield lambda amount: None
