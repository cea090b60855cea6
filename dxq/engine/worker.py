"""A local Dask worker: ``python -m dxq.engine.worker``.

From standard input it reads a line of modules to import while its parent starts the scheduler,
then the scheduler's address. It ends when that input closes, however the parent ended.
"""

import asyncio
import logging
import os
import sys
import threading
from importlib import import_module

from dxq.engine.local import DASK_SETTINGS, collect_garbage_seldom


def _end_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


async def _serve(address: str) -> None:
    import dask
    from distributed import Worker

    dask.config.set(DASK_SETTINGS)
    # With a memory limit, a worker pauses for good once a library holds memory it cannot spill.
    worker = await Worker(
        address, nthreads=1, memory_limit=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    await worker.finished()
    os._exit(0)  # a task that is still running would keep the process alive


def main() -> None:
    logging.disable()
    collect_garbage_seldom()
    import_module("distributed")
    for module in sys.stdin.readline().split():
        import_module(module)
    if address := sys.stdin.readline().strip():
        threading.Thread(target=_end_with_parent, daemon=True).start()
        asyncio.run(_serve(address))


if __name__ == "__main__":
    main()
