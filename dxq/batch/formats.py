"""Which source reads the input of which command."""

from importlib import import_module

from dxq.settings.base import Options
from dxq.sources.base import Source

# Imported on use: a station sweep should not wait for the flow readers to load.
_SOURCES = {
    "netflow": ("dxq.sources.flows.source", "FlowSource"),
    "ghcn": ("dxq.sources.ghcn.source", "StationSource"),
    "series": ("dxq.sources.tables.source", "TableSource"),
}

# What a local worker imports while it waits for its first task.
PRELOAD = {
    "netflow": ("dxq.sources.flows.files", "dxq.selection.answers"),
    "ghcn": ("dxq.sources.ghcn.source", "dxq.selection.answers"),
    "series": ("dxq.sources.tables.source", "dxq.selection.answers"),
}


def make_source(kind: str, options: Options) -> Source:
    module, name = _SOURCES[kind]
    source: Source = getattr(import_module(module), name)(options)
    return source
