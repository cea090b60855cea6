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

with atheris.instrument_imports(include=["dxq.sources.text", "dxq.sources.tables", "dxq.timeline"]):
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
    b"file,id,7\n[A]\nKey:,3\n\n18 May 1911,1.5\n03 Mar 1912,2,M\n[END]\nSource: x\n",
    b"peak_dt\tpeak_va\tpeak_cd\n10d\t8s\t2s\n1844-00-00\t9\t7\n1911-05-18\t5\n1912-03-03\t6\t2\n",
    b"#YY MM DD hh mm H\n#yr mo dy hr mn m\n99 12 31 23 50 2*\n00 1 1 0 50 MM\n00 1 1 1 50 99.0\n",
    b"time,a,b\n2019-03-01-00,277 ms,<1\n2019-03-01-01,1.1 s,2K\n2019-03-01-02,3 ms,900\n",
    b"date,x,unit,y\n2020-01-01,1,ms,NA\n2020-01-02,2,s,\n2020-01-03,3B,,NA\n2020-01-05,4,mm,1\n",
    b"2001,2,29,1\n2001,2,30,-777\n2001,3,1,999999999\n2001,3,2,4\n",
    b"Series;Date;Hr;x\na;01.02.2020;1;5\nb;01.02.2020;1;6E\na;01.02.2020;24;7\n",
    b"year,month,k,x\n2001,1,a,1\n2001,2,a,2\n2001,3,a,4\n2001,13,SOD,7\n2002,0,b,3\n",
    b"Site: A\ndate        a  b\n2020-01-01  1  2\n2020-01-02     3\nSite: B\n2020-01-01  4\n",
    "x\n0\n2,3\n1 234,5\n".encode("utf-16"),
)
OPTIONS = (
    {},
    {"by": "2"},
    {"column": "2", "time_column": "1"},
    {"decimal": "comma"},
    {"column": "all"},
    {"column": "4,2", "time_column": "1,2,3"},
    {"skip_rows": 1, "counter": True, "missing": "99,x"},
)
SOURCES = [TableSource(TableOptions(**options)) for options in OPTIONS]


def check(path: Path, data: bytes) -> None:
    """The first byte chooses the options and how often the last lines recur. The rest is text."""
    times, choice = divmod(sum(data[:1]), len(SOURCES))
    source, text = SOURCES[choice], data[1:]
    path.write_bytes(text + text[text.find(b"\n", len(text) // 2) + 1 :] * (times % 3 * 15))
    try:
        pieces = list(source.read(InputFile(str(path), len(data) - 1), 1))
        found = [source.merge(piece.unit, [piece], ()) for piece in pieces if not piece.error]
    except InputError:
        return
    for series in found:
        assert not np.isinf(series.values).any()
        assert len(series.steps()) == len(series.values) and (np.diff(series.steps()) > 0).all()
        assert series.per_period is None or 0 < series.per_period < np.inf
        assert series.per_period == 1 or not series.annual
        assert series.historic is None or series.historic.years >= len(series.historic.peaks)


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
