"""However a table is saved or damaged, the outcome is the right sample or a clear error."""

import csv
import io
import random
from collections import Counter
from datetime import datetime, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.errors import InputError

VALUES = [round(random.Random(row).expovariate(1 / 900), 2) for row in range(60)]
TIMES = [datetime(2020, 1, 1) + timedelta(hours=12 * row) for row in range(60)]
FRAME = pd.DataFrame({"date": TIMES, "site": "Genève, lac", "flow": VALUES})


@given(
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([".", ",", ".,", ",.", ",\u00a0"]),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%c"]),
    title=st.sampled_from([[], [["Flows, 2020"], []], [["Exported:", "2024-05-01"]]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    seed=st.integers(0, 99),
)
def test_any_way_of_saving_gives_the_same_sample(
    read_units, tmp_path, delimiter, marks, spelling, title, encoding, end, quoting, seed
):
    table = str.maketrans({".": marks[0], ",": marks[1:]})
    rows = [[], ["", "", ""]] + [
        [time.strftime(spelling), site, f"{value:,.2f}".translate(table)]
        for time, site, value in FRAME.itertuples(index=False)
    ]
    random.Random(seed).shuffle(rows)
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerows([*title, ["DATE", "Site ", "flow"], *rows])
    path = tmp_path / "saved.csv"
    path.write_bytes(out.getvalue().removesuffix(end * (seed % 2)).encode(encoding))
    sample = read_units(path, by="site")["Genève, lac"]
    assert (sample.values.tolist(), sample.per_period) == (VALUES, 730.5)


def damaged(data, chance, start):
    at = chance.randrange(start, len(data))
    byte = bytes([chance.choice([chance.randrange(256), *b',;"\n\r #-.e0'])])
    return data[:at] + chance.choice([byte, b"", byte + data[at : at + 1]]) + data[at + 1 :]


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(index=False),
        FRAME.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
        FRAME[["site", "flow"]].to_csv(index=False, quoting=csv.QUOTE_ALL),
        FRAME["flow"].to_csv(index=False),
    ],
    ids=["comma", "semicolon", "quoted", "bare"],
)
def test_one_damaged_byte_never_touches_other_rows(sample_of, text):
    chance, outcomes = random.Random(0), Counter()
    for _ in range(150):
        data = damaged(text.encode(), chance, text.index("\n") + 1)
        try:
            found = Counter(sample_of(data).values.tolist())
        except InputError as error:
            assert error.line, data
            outcomes["refused"] += 1
        else:
            lost, gained = Counter(VALUES) - found, found - Counter(VALUES)
            assert lost.total() <= 1 + (text.count(",") == 0) and gained.total() <= 2, data
            outcomes["read"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 10


@pytest.mark.parametrize("form", ["parquet", "excel"])
def test_a_damaged_file_with_checksums_is_right_or_refused(sample_of, form):
    out, chance, refused = io.BytesIO(), random.Random(0), 0
    if form == "parquet":
        FRAME.to_parquet(out, write_page_checksum=True)
    else:
        FRAME.to_excel(out, index=False)
    for _ in range(100):
        try:
            sample = sample_of(damaged(out.getvalue(), chance, 0), column="flow")
        except InputError:
            refused += 1
        else:
            assert sample.values.tolist() == VALUES
    assert refused > 10
