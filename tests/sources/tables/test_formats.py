import gzip
import io
import struct
from datetime import date, timedelta
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dxq.errors import Ambiguous, InputError
from tests.sources.text.archives import zipped

DAYS = [date(2020, 1, 1) + timedelta(days) for days in range(6)]
VALUES = [0.1, 2.0, None, 1e-7, 1234.5, 1 / 3]
ROWS = [("date", "x"), *zip(DAYS, VALUES, strict=True)]


def parquet(**columns):
    out = io.BytesIO()
    pq.write_table(pa.table(columns), out)
    return out.getvalue()


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def binary_workbook():
    """The fewest records of [MS-XLSB] that make a sheet of ROWS."""

    def record(kind, body=b""):
        number = [kind] if kind < 128 else [kind & 127 | 128, kind >> 7]
        return bytes([*number, len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        place = struct.pack("<II", column, 0)
        if isinstance(value, str | date):
            return record(6, place + text(str(value)))
        return b"" if value is None else record(5, place + struct.pack("<d", value))

    rows = b"".join(
        record(0, struct.pack("<I13x", place)) + cell(0, day) + cell(1, value)
        for place, (day, value) in enumerate(ROWS)
    )
    size = record(148, struct.pack("<4I", 0, len(ROWS) - 1, 0, 1))
    sheets = record(156, struct.pack("<II", 0, 1) + text("r") + text("data")) + record(144)
    link = '<Relationship Id="r" Target="worksheets/a.bin"/>'
    return zipped(
        {
            "xl/workbook.bin": record(131) + sheets + record(132),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>",
            "xl/worksheets/a.bin": size + record(145) + rows + record(146),
        }
    )


def open_document():
    def cell(value):
        kind = {str: "string", date: "date", float: "float"}.get(type(value))
        name = "value" if kind == "float" else f"{kind}-value"
        typed = f' office:value-type="{kind}" office:{name}="{value}"' if kind else ""
        return f"<table:table-cell{typed}/>"

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f'<table:table table:name="data">{rows}</table:table>',
        }
    )


FORMS = {
    "ods": open_document,
    "xlsb": binary_workbook,
    "tsv": lambda: pd.DataFrame(ROWS).to_csv(sep="\t", header=False, index=False).encode(),
    "parquet": lambda: parquet(raw=[b"\xff"] * 6, date=DAYS, tags=[[1]] * 6, **{"x.1": VALUES}),
    "parquet text": lambda: parquet(
        date=pa.array(map(str, DAYS), pa.large_string()),
        x=pa.array(map(str, VALUES)).dictionary_encode(),
    ),
    "pandas": lambda: pd.DataFrame({"x": VALUES}, pd.to_datetime(DAYS, utc=True)).to_parquet(),
    "excel": lambda: workbook(notes=[["Version", 2]], data=[["Title"], [], *ROWS]),
    "excel offset": lambda: workbook(data=[[], *[(None, None, *row) for row in ROWS]]),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped({"table": data})])
@pytest.mark.parametrize("form", FORMS)
def test_every_format_is_recognised_and_gives_the_same_sample(sample_of, form, pack):
    sample = sample_of(pack(FORMS[form]()))
    assert sample.values.tolist() == [value for value in VALUES if value is not None]
    assert (sample.per_period, sample.attributes["n_missing"]) == (365.25, 1)


def test_the_format_can_be_overruled(sample_of):
    assert sample_of("PAR1\n1\n2\n", format="csv").values.tolist() == [1, 2]
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        sample_of("x\n1\n2\n", format="parquet")


@pytest.mark.parametrize(
    "stored", [Decimal("1.5"), timedelta(milliseconds=1500), pa.scalar(1.5, pa.float32())]
)
def test_parquet_types_that_are_numbers(sample_of, stored):
    assert sample_of(parquet(x=[stored], postcode=["01234"])).values.tolist() == [1.5]


def test_codes_stored_as_text_are_no_values_though_some_are_missing(sample_of):
    codes = ["NA" if row % 50 == 0 else f"{row * 7919 % 99_999:05}" for row in range(300)]
    values = [row * 7 % 11 + 0.5 for row in range(300)]
    assert sample_of(parquet(x=values, area=codes)).values.tolist() == values


FORTY_DAYS = pd.date_range("2020-01-01", periods=40)
FORTY_VALUES = [day * 7 % 11 + 0.5 for day in range(40)]


@pytest.mark.parametrize(
    "times",
    [
        {"time": FORTY_DAYS.as_unit("s").asi8},
        {"date": FORTY_DAYS.strftime("%Y%m%d")},
        {"year": FORTY_DAYS.year, "month": FORTY_DAYS.month, "day": FORTY_DAYS.day},
    ],
    ids="+".join,
)
def test_parquet_times_may_be_digits_stored_as_text(sample_of, times):
    texts = {name: list(map(str, cells)) for name, cells in times.items()}
    sample = sample_of(parquet(**texts, x=FORTY_VALUES))
    assert (sample.values.tolist(), sample.per_period) == (FORTY_VALUES, 365.25)


def test_parquet_digits_stored_as_text_are_labels_beside_true_numbers(sample_of):
    codes = [f"{day * 7919 % 10_000:05}" for day in range(40)]
    assert sample_of(parquet(district=codes, x=FORTY_VALUES)).values.tolist() == FORTY_VALUES
    alone = parquet(year=range(1981, 2021), x=codes)
    assert sample_of(alone).values.tolist() == list(map(int, codes))
    stacked = parquet(date=FORTY_DAYS[:20].repeat(2), district=["01", "02"] * 20, x=FORTY_VALUES)
    assert "give --by district" in str(sample_of(stacked).notes)


def test_parquet_measurements_stored_as_text_are_not_passed_over(sample_of):
    with pytest.raises(Ambiguous, match="several columns hold numbers: 'a', 'b'"):
        sample_of(parquet(a=[*map(str, FORTY_VALUES[1:]), "broken"], b=FORTY_VALUES))


def test_the_decimal_option_leaves_stored_numbers_alone(sample_of):
    assert sample_of(parquet(x=[Decimal("1.234")]), decimal="comma").values.tolist() == [1.234]
    book = workbook(data=[[1.234], ["1.234"], ["2,5"]])
    assert sample_of(book, decimal="comma").values.tolist() == [1.234, 1234, 2.5]


def test_parquet_errors_name_the_row(sample_of):
    with pytest.raises(InputError, match="row 2: 'inf'"):
        sample_of(parquet(x=[1, float("inf")]))
    with pytest.raises(Ambiguous, match=r"row 3: 99\.99"):
        sample_of(parquet(x=pa.array([1, 2, 99.99], pa.float32())))


def test_a_partition_folder_names_the_group(read_units, write):
    files = [write(parquet(x=[x]), f"site=a%2Fb/part-{x}.parquet") for x in (1, 2)]
    assert read_units(*files, by="site")["a/b"].values.tolist() == [1, 2]


def test_several_sheets_with_data_are_listed(sample_of):
    book = workbook(north=ROWS, south=[[value] for value in range(5)])
    with pytest.raises(Ambiguous, match=r"'north', 'south'\. Choose one with --sheet"):
        sample_of(book)
    assert sample_of(book, sheet="South").values.tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(InputError, match="--sheet 'east' is none of the sheets"):
        sample_of(book, sheet="east")


def test_a_workbook_error_names_the_row_of_the_sheet(sample_of):
    with pytest.raises(InputError, match="line 5: 'oops'"):
        sample_of(workbook(data=[[], ["two\nlines"], [1], [2], ["oops"]]))


def test_a_sheet_with_a_far_cell_is_refused_before_it_is_loaded(sample_of):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(out)
    with pytest.raises(InputError, match="limit of 50,000,000 cells"):
        sample_of(out.getvalue())
