"""How text files and tables are read."""

from typing import Literal

from pydantic import ConfigDict, Field, field_validator

from dxq.settings.base import Options, Several

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}


class TextOptions(Options):
    """What a text file may leave open. Each is found from the file unless it is given."""

    encoding: str | None = Field(
        None, description="Encoding of text that is not Unicode or Windows-1252, such as cp1251."
    )
    delimiter: str | None = Field(
        None, description="What separates fields: comma, semicolon, tab, space or one character."
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, where 1,234 or 1.234 can be read in two ways."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="Order of day, month and year, where 01/02/2024 can be read in two ways."
    )
    skip_rows: int | None = Field(
        None,
        ge=0,
        le=1_000_000,
        description="Lines of notes above the table's header or first row. Default: found.",
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "\n".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not a text encoding; try utf-8 or cp1252") from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        if given is None:
            return None
        mark = _DELIMITERS.get(given.lower(), given)
        if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
            raise ValueError("give comma, semicolon, tab, space or one punctuation mark")
        return mark


class TableOptions(TextOptions):
    """Which numbers of a table make a sample."""

    model_config = ConfigDict(coerce_numbers_to_str=True)  # as in `missing = [-9999]`

    column: str | tuple[str, ...] | None = Field(
        None,
        description="Column of values, by name or position; or several, or 'all', for a unit each. "
        "Default: the only numeric one.",
    )
    time_column: str | None = Field(
        None,
        description="Column of times, or those of its parts from the year down, or 'none' to keep "
        "the file's order. Default: found.",
    )
    by: str | None = Field(None, description="Column whose every value makes a unit of its own.")
    format: Literal["csv", "tsv", "parquet", "excel"] | None = Field(
        None, description="Format of the files. Default: recognised from their content."
    )
    sheet: str | None = Field(
        None, description="Sheet of a workbook, by name or position. Default: the one with data."
    )
    missing: Several[str] = Field((), description="A code for a missing value, such as -9999.")
    not_missing: Several[float] = Field(
        (), description="A value that looks like a code for a missing one and is real."
    )
    units: str | None = Field(
        None, description="Label for the values, such as mm. Default: from the column's name."
    )
    per_period: float | None = Field(
        None, gt=0, description="Values per year, for return periods. Default: from the times."
    )
    counter: bool | None = Field(
        None,
        description="The column is a running total: use its steps. Default: ask if it seems so.",
    )

    @field_validator("column")
    @classmethod
    def _one_or_several(cls, given: str | tuple[str, ...] | None) -> str | tuple[str, ...] | None:
        """Commas are left for the file's header to settle, since a name may have one."""
        return given[0] if isinstance(given, tuple) and len(given) == 1 else given or None
