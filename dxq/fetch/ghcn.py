"""Download chosen GHCN-Daily stations into a folder that `dxq ghcn` reads as it is."""

import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dxq.errors import InputError, UsageError
from dxq.fetch.client import Client, DownloadError, Mirror
from dxq.settings.fetch import FetchOptions
from dxq.sources.ghcn.dly import read_dly
from dxq.sources.ghcn.places import chosen_by_id, chosen_by_place, read_station_list, record_lengths
from dxq.sources.text.decoding import Text

STATION_LIST = "ghcnd-stations.txt"
INVENTORY = "ghcnd-inventory.txt"


@dataclass(frozen=True)
class FetchOutcome:
    """Station ids. If one of NOAA's lists cannot be had, `failed` holds its name alone."""

    downloaded: list[str]
    unchanged: list[str]
    failed: dict[str, str]  # with the reason


def fetch_ghcn(
    options: FetchOptions,
    out: Path,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> FetchOutcome:
    """Fetch the station list and each chosen station that is new or has changed."""
    if not (
        options.station or options.state or options.country or options.bbox or options.min_years
    ):
        raise UsageError(
            "choose stations by id, --state, --country, --bbox or --min-years. For all of them, "
            "download NOAA's ghcnd_all.tar.gz, which dxq ghcn reads as it is"
        )
    client = Client(options)
    pool = ThreadPoolExecutor(options.connections)
    try:
        return _fetch(_open_mirror(out, client), out, options, pool, on_progress)
    finally:
        client.close()
        pool.shutdown(cancel_futures=True)


def _open_mirror(out: Path, client: Client) -> Mirror:
    try:
        return Mirror(out, client)
    except OSError as error:
        raise UsageError(f"cannot write to {out}: {error.strerror}") from error


def _fetch(
    mirror: Mirror,
    out: Path,
    options: FetchOptions,
    pool: ThreadPoolExecutor,
    on_progress: Callable[[int, int], None],
) -> FetchOutcome:
    readers: dict[str, Callable[[bytes], dict[str, Any]]] = {STATION_LIST: _places}
    # The inventory is large, and nearly every station measures rain.
    if options.min_years or options.element != "PRCP":
        readers[INVENTORY] = partial(_lengths, options.element)
    lists = {}
    for name, reader in readers.items():
        try:
            mirror.update(name, reader)
        except DownloadError as error:
            return FetchOutcome([], [], {name: str(error)})
        lists[name] = reader((out / name).read_bytes())

    chosen = _choose(lists[STATION_LIST], lists.get(INVENTORY), options)
    unknown = set(options.station) - {station.upper() for station in lists[STATION_LIST]}
    if not chosen and not unknown:
        raise UsageError(f"no station in {STATION_LIST} passes all the tests given")

    outcome = FetchOutcome([], [], dict.fromkeys(sorted(unknown), f"not in {STATION_LIST}"))
    on_progress(0, len(chosen))
    futures = {
        pool.submit(mirror.update, f"all/{station}.dly", partial(_check_station, station)): station
        for station in chosen
    }
    for done, _ in enumerate(as_completed(futures), 1):
        on_progress(done, len(chosen))
    for future, station in futures.items():
        try:
            (outcome.downloaded if future.result() else outcome.unchanged).append(station)
        except DownloadError as error:
            outcome.failed[station] = str(error)
    return outcome


def _choose(
    places: dict[str, Any], lengths: dict[str, int] | None, options: FetchOptions
) -> list[str]:
    return [
        station
        for station, place in places.items()
        if chosen_by_id(station, options)
        and chosen_by_place(place, options)
        and (lengths is None or lengths.get(station, -1) >= options.min_years)
    ]


def _lines(body: bytes, name: str) -> list[str]:
    if not body.endswith(b"\n"):
        raise InputError(name, "it is empty or truncated")
    return body.decode(errors="replace").split("\n")


def _places(body: bytes) -> dict[str, Any]:
    return dict(read_station_list(_lines(body, STATION_LIST), STATION_LIST))


def _lengths(element: str, body: bytes) -> dict[str, Any]:
    return record_lengths(_lines(body, INVENTORY), INVENTORY, element)


def _check_station(station: str, body: bytes) -> None:
    """A proxy's error page also comes with status 200, and must not replace a good file."""
    name = f"{station}.dly"
    batches = read_dly(Text(io.BytesIO(body), name), "PRCP")
    if {found for batch in batches for found in batch.ids} != {station}:
        raise InputError(name, "it is empty or holds another station")
