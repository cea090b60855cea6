import random
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.errors import InputError
from dxq.sources.flows import scanner
from dxq.sources.flows.scanner import Scanner
from tests.sources.flows.logs import busy, samples_of, save
from tests.sources.flows.twin import SAMPLES, SCANNED, Twins

INSERTS = [*(bytes([byte]) for byte in b'0123456789,,\t  ""\n.-:+?{}\\#eZ\0\xff'), b"9" * 12, b""]


def mutated(data, rng, edits):
    data = bytearray(data)
    for _ in range(edits):
        at = rng.randrange(len(data))
        data[at : at + rng.choice([0, 1, 1, 2, 9])] = rng.choice(INSERTS)
    return bytes(data)


@pytest.mark.parametrize("attribute", ["start", "spread"])
@pytest.mark.parametrize("name", SCANNED)
def test_the_scanner_takes_plain_lines_and_agrees_with_the_general_parser(name, attribute):
    twins, rng = Twins(SAMPLES[name], attribute), random.Random(name)
    assert twins.compare(SAMPLES[name]) == (27 if name == "zeek stream" else 8)
    assert twins.compare(mutated(SAMPLES[name] * 150, rng, 1_200)) > 100


@pytest.mark.parametrize("name", ["lanl", "lanl2015"])
def test_lanl_lines_read_from_their_ends_agree_too(name):
    twins, rng = Twins(SAMPLES[name], "spread"), random.Random(name)
    line = SAMPLES[name].split(b"\n")[0]
    assert all(twins.compare(line.replace(b"C", b"C" * width)) for width in range(1, 120))
    assert sum(twins.compare(mutated(line, rng, 1)) for _ in range(300)) > 50


@given(st.datetimes(datetime(1970, 1, 1), datetime(2199, 12, 31)), st.integers(0, 10**18 - 1))
def test_dates_and_digits_agree_with_python(moment, size):
    twins = Twins(SAMPLES["table"], "start")
    line = f"a,{moment.isoformat()},0,{size}\n".encode()
    text = np.frombuffer(bytearray(scanner.PADDING) + line + bytes(scanner.PADDING), np.uint8)
    lines = Scanner().scan(
        text, scanner.PADDING, scanner.PADDING + len(line), twins.plan, twins.keys
    )
    since = moment.replace(tzinfo=UTC) - datetime.fromtimestamp(0, UTC)
    assert lines.state.tolist() == [scanner.LOCAL]
    assert (lines.start[0], lines.size[0]) == (since // since.resolution, size)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_days_or_a_clear_error(tmp_path, name):
    rng, outcomes = random.Random(name), set()
    for trial in range(25):
        path = save(tmp_path, "log", mutated(SAMPLES[name], rng, 1 + trial % 3))
        try:
            days = samples_of(path, on_bad_rows=rng.choice(["fail", "skip"]))
        except InputError as error:
            assert error.file == str(path)
            outcomes.add("error")
        else:
            assert all(size > 0 for size in busy(*days.values()).values())
            outcomes.add("days")
    assert outcomes == {"error", "days"}
