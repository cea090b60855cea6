"""How text files and tables are read."""

from typing import Literal

from pydantic import Field, field_validator

from dxq.settings.base import Options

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
