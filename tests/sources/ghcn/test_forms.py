import gzip
import io
import random
from datetime import date

import pandas as pd
import pytest

from dxq.errors import Ambiguous, InputError, NotData
from dxq.sources.ghcn import readings, tabular
from dxq.sources.text import decoding
from tests.sources.ghcn import files
from tests.sources.ghcn.files import ONE, TWO, dly, long_csv, sample, samples, tar, usable, wide_csv

ROWS = files.observations()
BOTH = ROWS + files.observations(TWO)
FORMS = {
    "dly": lambda rows: {"a": dly(rows)},
    "tar": lambda rows: {"a": gzip.compress(tar({"all/a.dly": dly(rows), "readme.txt": "Hi"}))},
    "by_station": lambda rows: {"a": gzip.compress(long_csv(rows).encode())},
    "aws_csv": lambda rows: {"a": long_csv(rows, header=True)},
    "by_year": files.by_year,
    "parquet": files.aws_folders,
    "parquet_in_tar": lambda rows: {"a": tar(files.aws_folders(rows))},
    "access": lambda rows: {"a": wide_csv(rows, "stored")},
    "metric": lambda rows: {"a": wide_csv(rows, "metric")},
    "standard": lambda rows: {"a": wide_csv(rows, "standard")},
}


@pytest.mark.parametrize("element", ["PRCP", "TMIN"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_sample(tmp_path, form, element):
    found = samples(tmp_path, FORMS[form](BOTH), element=element)
    plain = sample(tmp_path, dly(ROWS), element=element)
    assert set(found) == {ONE, TWO}
    assert found[ONE].values.tolist() == usable(ROWS, element)
    assert found[ONE].steps().tolist() == plain.steps().tolist()
    assert found[ONE].per_period == plain.per_period
    assert found[ONE].units == {"PRCP": "mm", "TMIN": "°C"}[element]


@pytest.mark.parametrize("form", FORMS)
def test_a_station_without_the_element_is_skipped(tmp_path, form):
    assert samples(tmp_path, FORMS[form](ROWS), element="SNOW")[ONE].skip.endswith("no SNOW values")


def test_a_station_given_in_all_forms_at_once_is_counted_once(tmp_path):
    everything = {
        f"{form}/{name}": content
        for form, write in FORMS.items()
        for name, content in write(ROWS).items()
    }
    found = samples(tmp_path, everything)[ONE]
    assert found.values.tolist() == usable(ROWS)
    rain = sum(row.element == "PRCP" for row in ROWS)
    assert found.attributes["dropped_repeated"] == (len(FORMS) - 1) * rain


def test_a_file_too_large_to_hold_gives_several_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 5000)
    monkeypatch.setattr(tabular, "_ROWS", 100)
    monkeypatch.setattr(readings, "HELD_READINGS", 200)
    year = {"a": long_csv(sorted(BOTH, key=lambda row: row.day))}
    sizes = [len(piece.arrays["value"]) for piece in files.read_pieces(tmp_path, year)]
    assert max(sizes) < 200 < sum(sizes)
    assert samples(tmp_path, year)[ONE].values.tolist() == usable(ROWS)


def through_a_spreadsheet(text, **saving):
    frame = pd.read_csv(io.StringIO(text), parse_dates=["DATE"])
    return frame.to_csv(index=False, float_format="%g", **saving)


@pytest.mark.parametrize("form", ["aws_csv", "access", "metric", "standard"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: through_a_spreadsheet(text, date_format="%m/%d/%Y"),
        lambda text: through_a_spreadsheet(text, sep=";", decimal=",", date_format="%d.%m.%Y"),
        lambda text: through_a_spreadsheet(text, sep="\t", na_rep="NA").encode("utf-16"),
        lambda text: "Synthetic weather\r\n\r\n" + text.lower().replace("\n", "\r\n").rstrip(),
    ],
    ids=["american", "german", "unicode", "titled"],
)
def test_tables_as_people_save_them(tmp_path, form, save):
    assert sample(tmp_path, save(FORMS[form](ROWS)["a"])).values.tolist() == usable(ROWS)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (f"{ONE},20020230,PRCP,5,,,0,", "'20020230' .* is not a date"),
        (f"{ONE},20020101,PRCP,5x,,,0,", "'5x' .* is not a whole number"),
        (f"{ONE},20020101,PRCP,2.5,,,0,", "'2.5' .* is not a whole number"),
        (f"{ONE},20020101,PRCP,4294967301,,,0,", "at most five digits"),
        (f"{ONE},20020101,PRC,5,,,0,", "is not an element"),
        ("../../etc/x,20020101,PRCP,5,,,0,", "is not a GHCN station id"),
        (f"{ONE},20020101,PRCP,5", "expected 8 fields"),
    ],
)
def test_a_bad_row_fails_its_file_or_is_counted(tmp_path, row, message):
    content = long_csv(ROWS[:9]) + row + "\n" + long_csv(ROWS[9:])
    with pytest.raises(InputError, match=f"line 10: .*{message}"):
        sample(tmp_path, content)
    found = sample(tmp_path, content, on_bad_rows="skip")
    assert (found.values.tolist(), found.attributes["bad_rows"]) == (usable(ROWS), 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            'STATION,DATE,NAME,TEMP,DEWP,PRCP,FRSHTT\n72494023234,2020-01-01,"A",50.1,40,99.99,0',
            "GSOD",
        ),
        (f"STATION,DATE,PRCP\n{ONE},2020-01,55.1\n{ONE},2020-02,5.1\n", "summary by month"),
        ("time,bytes\n1,2\n3,4\n", "no known form"),
        (f"ID,DATE,DATA_VALUE\n{ONE},20200101,5\n", "no element column"),
        ("<html>Not found</html>", "no known form"),
        ("STATION,DATE,PRCP\n", "no sound row"),
        (bytes(range(256)) * 9, "not text"),
        (files.parquet(ROWS)[:-9], "Parquet"),
    ],
    ids=range(8),
)
def test_other_files_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        sample(tmp_path, content, units="standard")


@pytest.mark.parametrize(
    "content",
    [
        f"{ONE}  37.0000 -120.0000 PRCP 1900 2020\n",
        "AC Antigua and Barbuda\nKS Korea, South\n",
        "The current version of GHCN Daily is 3.32\n",
    ],
)
def test_companions_are_passed_over(tmp_path, content):
    with pytest.raises(NotData):
        sample(tmp_path, content)


def test_format_settles_what_the_content_leaves_open(tmp_path):
    rain = [row for row in ROWS if row.element == "PRCP"]
    with pytest.raises(Ambiguous, match="--format parquet"):
        sample(tmp_path, files.parquet(rain))
    assert sample(tmp_path, files.parquet(rain), format="parquet").values.tolist() == usable(ROWS)
    renamed = "site,day,what,amount,m,check,s,time\n" + long_csv(ROWS)
    assert sample(tmp_path, renamed, format="by_station").values.tolist() == usable(ROWS)
    with pytest.raises(InputError, match="line 1"):
        sample(tmp_path, long_csv(ROWS), format="dly")


@pytest.mark.parametrize("form", FORMS)
def test_one_damaged_byte_gives_an_error_or_touches_one_line(tmp_path, form):
    """Text has no checksum, so a digit may turn into another. Nothing else may go unnoticed."""
    rows = files.observations(first=date(2000, 1, 1), last=date(2000, 4, 30))
    name, whole = min(FORMS[form](rows).items())
    clean = samples(tmp_path, {name: whole})[ONE]
    expected = set(zip(clean.times, clean.values, strict=True))
    allowed = {"dly": 31, "tar": 0, "by_station": 0}.get(form, 1)
    draw, refused = random.Random(form), 0
    for _ in range(60):
        content = bytearray(files.as_bytes(whole))
        at = draw.randrange(300 * (form != "dly"), len(content))  # past a header's names
        content[at : at + draw.randint(0, 1)] = draw.choice(
            [b"", *(bytes([c]) for c in b'\0\n ",-.7Z\xff')]
        )
        try:
            found = samples(tmp_path, {name: bytes(content)})
        except InputError:
            refused += 1
            continue
        if any(isinstance(unit, str) for unit in found.values()):
            refused += 1
        else:
            got = set(zip(found[ONE].times, found[ONE].values, strict=True))
            assert max(len(expected - got), len(got - expected)) <= allowed
    assert refused


@pytest.mark.parametrize("latitude", ["37N30", "375"])
def test_an_unreadable_coordinate_is_quoted(tmp_path, latitude):
    text = files.wide_csv(ROWS, "stored").replace('"37.5"', f'"{latitude}"')
    cause = f"line 2: '{latitude}' in column 'LATITUDE' is no latitude"
    assert cause in "; ".join(sample(tmp_path, text).notes)
    with pytest.raises(InputError, match=cause):
        sample(tmp_path, text, bbox=(-130, 30, -110, 40))
    assert not sample(tmp_path, text.replace(f'"{latitude}"', "unknown")).notes
