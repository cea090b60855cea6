"""The scanner's slow twin is the general parser: whatever the scanner vouches for, it must too."""

import io

import numpy as np

from dxq.settings.flows import FlowOptions
from dxq.sources.flows import scanner
from dxq.sources.flows.general import GeneralParser, find_spelling
from dxq.sources.flows.layout import JSON, recognise
from dxq.sources.flows.scanner import Scanner, pack_keys
from dxq.sources.text.decoding import Text
from tests.sources.flows import logs

_TIMED = (scanner.FLOW, scanner.LOCAL, scanner.IDLE, scanner.LOST)
_FLOWS = logs.random_flows(logs.MAY_17, 5_000, count=8)
_EARLY = logs.random_flows(logs.DAY_3, 5_000, count=8)
SAMPLES = {name: write(_FLOWS).encode() for name, write in logs.DATED.items()}
SAMPLES |= {"lanl": logs.lanl(_EARLY).encode(), "lanl2015": logs.lanl2015(_EARLY).encode()}
SAMPLES["vpc without traffic"] = (
    logs.vpc(_FLOWS[:4])
    + 2 * logs.vpc_window(logs.MAY_17, logs.MAY_17 + 60, "NODATA")
    + 2 * logs.vpc_window(logs.MAY_17 + 60, logs.MAY_17 + 99, "SKIPDATA")
).encode()
# The rest spell their times in ways that only the general parser reads.
SCANNED = sorted(set(SAMPLES) - {"table in words", "table of serials", "table packed"})


class Twins:
    """Both parsers, set up for the layout of a valid sample."""

    def __init__(self, sample, attribute):
        options = FlowOptions(attribute=attribute, decimal="point")
        text = Text(io.BytesIO(sample), "sample")
        self.layout = recognise(text, options)
        spelling = find_spelling(text, self.layout, options)
        self.plan = spelling.plan(self.layout, options)
        self.keys = pack_keys(self.plan, self.layout.columns.names)
        self.general = GeneralParser("sample", options, spelling.examples)

    def compare(self, data):
        """Assert that they agree on these lines, and say how many the scanner vouched for."""
        data = data.replace(b"\r", b" ") + b"\n"
        text = np.frombuffer(bytearray(scanner.PADDING) + data + bytes(scanner.PADDING), np.uint8)
        at, end, vouched = scanner.PADDING, scanner.PADDING + len(data), 0
        while at < end:
            lines = Scanner().scan(text, at, end, self.plan, self.keys)
            texts = text[at : lines.edges[-1]].tobytes().decode(errors="replace").split("\n")
            assert len(texts) == len(lines.state)
            taken = {
                index: line
                for index, line in enumerate(texts)
                if lines.state[index] != scanner.ODD_LINE and self._is_well_formed(line)
            }
            fast = _results(lines, taken)
            _, error = self.general.parse(taken, lines, 1, self.layout, self.plan)
            assert error is None, error
            for line, mine, theirs in zip(
                taken.values(), fast, _results(lines, taken), strict=True
            ):
                # One cuts what is finer than a microsecond, and the other rounds it.
                close = (
                    len(mine) == len(theirs)
                    and np.abs(np.subtract(mine, theirs)).max(initial=0) <= 2
                )
                assert close and mine[:1] == theirs[:1], (line, mine, theirs)
            at, vouched = int(lines.edges[-1]) + 1, vouched + len(taken)
        return vouched

    def _is_well_formed(self, line):
        """The scanner does not check the JSON syntax of members that are not in use."""
        try:
            return self.layout.delimiter != JSON or bool(self.layout.split(line))
        except ValueError:
            return False


def _results(lines, taken):
    columns = (lines.size, lines.start, lines.duration, 10 * lines.state)
    return [
        [int(column[at]) for column in columns] if lines.state[at] in _TIMED else [] for at in taken
    ]
