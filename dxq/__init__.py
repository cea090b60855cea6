"""Extreme quantiles for many series, with the tail model chosen by cross-validation.

The names in ``__all__`` are the public API. Submodules are private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dxq.errors import DxqError, Unusable, UsageError
from dxq.version import __version__

if TYPE_CHECKING:
    from dxq.api import fit, load
    from dxq.batch.api import run
    from dxq.batch.run import Run
    from dxq.monitoring.api import Monitor, monitor
    from dxq.selection.api import select
    from dxq.selection.fits import Fits
    from dxq.selection.result import Result

__all__ = [
    "DxqError",
    "Fits",
    "Monitor",
    "Result",
    "Run",
    "Unusable",
    "UsageError",
    "__version__",
    "fit",
    "load",
    "monitor",
    "run",
    "select",
]

# Imported on first use, so that `import dxq` loads neither numba nor Dask.
_HOMES = {
    "select": "dxq.selection.api",
    "Result": "dxq.selection.result",
    "run": "dxq.batch.api",
    "Run": "dxq.batch.run",
    "Fits": "dxq.selection.fits",
    "fit": "dxq.api",
    "load": "dxq.api",
    "monitor": "dxq.monitoring.api",
    "Monitor": "dxq.monitoring.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dxq' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
