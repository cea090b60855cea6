"""Fuzz the reader of text tables. Any outcome but a sound sample or an InputError is a bug.

pip install atheris
python -m fuzz.tables -max_total_time=60
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["dxq.sources.text", "dxq.sources.tables"]):
    from dxq.errors import InputError
    from dxq.settings.tables import TableOptions
    from dxq.sources.base import InputFile
    from dxq.sources.tables.source import TableSource

SEEDS = (
    b'date,site,x\n2020-01-01,A,1.5\n2020-01-02,"B, b",NA\n2020-01-04,A,-9999\nTotal,,3\n',
    b"sep=;\r\nTitle\r\nDatum;Zeit;x\r\n31.01.2020;9:00;1.234,5\r\n1.2.2020;10:00;T\r\n",
    b"# year month x\n1990 1 $5\n1990 2 $1e3\n1990 3 $7\n",
    b"ts\tx\n1700000000.5\t1\n1700000001\t2\n1700000009\t3\n",
    b'when|x\n"Jan 5, 2020 1:00 PM +02:00"|1\n1/13/20|2\n20200114T101010Z|3\n',
    b"Year,Month,Day,Hour,x\n2020,1,31,0,1\n2020,2,1,5,2\n2021,2,1,5,2\n",
    "x\n0\n2,3\n1 234,5\n".encode("utf-16"),
)
OPTIONS = ({}, {"by": "2"}, {"column": "2", "time_column": "1"}, {"decimal": "comma"})
SOURCES = [TableSource(TableOptions(**options)) for options in OPTIONS]


def check(path: Path, data: bytes) -> None:
    """The first byte chooses the options and the rest is the file."""
    source = SOURCES[sum(data[:1]) % len(SOURCES)]
    path.write_bytes(data[1:])
    try:
        pieces = list(source.read(InputFile(str(path), len(data) - 1), 1))
    except InputError:
        return
    for piece in (piece for piece in pieces if not piece.error):
        sample = source.merge(piece.unit, [piece], ())
        assert not np.isinf(sample.values).any()
        assert len(sample.steps()) == len(sample.values) and (np.diff(sample.steps()) > 0).all()
        assert sample.per_period is None or 0 < sample.per_period < np.inf


def main() -> None:
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as scratch:
        corpus = Path(scratch, "corpus")
        corpus.mkdir()
        for number, seed in enumerate(SEEDS):
            for choice in range(len(SOURCES)):
                (corpus / f"{number}-{choice}").write_bytes(bytes([choice]) + seed)
        arguments = [*sys.argv, "-max_len=400", str(corpus)]
        atheris.Setup(arguments, lambda data: check(Path(scratch, "table.csv"), data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
