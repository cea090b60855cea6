from collections import defaultdict

import pytest

from dxq.settings.tables import TableOptions
from dxq.sources.base import InputFile
from dxq.sources.tables.source import TableSource


def observed(series):
    return series.take(series.usable())


@pytest.fixture(scope="session")
def read_units():
    """Each unit's sample, or the message of its error, as the pipeline would get them."""

    def read(*paths, **options):
        source, pieces = TableSource(TableOptions(**options)), defaultdict(list)
        for path in paths:
            for piece in source.read(InputFile(str(path), path.stat().st_size), 1):
                pieces[piece.unit].append(piece)
        return {
            unit: max(piece.error for piece in own) or observed(source.merge(unit, own, ()))
            for unit, own in pieces.items()
        }

    return read


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def sample_of(read_units, write):
    return lambda content, **options: read_units(write(content), **options)["table"]
