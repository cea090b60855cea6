"""What `dxq fetch ghcn` downloads, and how gently."""

import os
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from dxq.settings.stations import StationChoice

NOAA_URL = "https://www.ncei.noaa.gov/pub/data/ghcn/daily"
URL_VARIABLE = "DXQ_GHCN_URL"


class FetchOptions(StationChoice):
    base_url: str = Field(
        "", description=f"Address of a mirror. Default: ${URL_VARIABLE}, or else {NOAA_URL}."
    )
    connections: int = Field(4, ge=1, le=8, description="Downloads at a time.")
    retries: int = Field(4, ge=0, le=20, description="Further attempts at a file.")
    timeout: float = Field(30, gt=0, description="Seconds of silence that end an attempt.")

    @field_validator("base_url")
    @classmethod
    def _resolve_url(cls, given: str) -> str:
        url = given or os.environ.get(URL_VARIABLE) or NOAA_URL
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.query:
            raise ValueError("the address must begin with https:// or http:// and name a folder")
        return url.rstrip("/")
