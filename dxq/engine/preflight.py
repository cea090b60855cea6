"""Checks, before any work starts, that the workers of the user's cluster can do it."""

from collections.abc import Callable, Sequence

from dxq.engine.cluster import Engine
from dxq.errors import UsageError
from dxq.redact import redact
from dxq.version import METHOD_VERSION, __version__


def check_workers(engine: Engine, urls: Sequence[str]) -> None:
    """Raise one UsageError if a worker lacks this dxq or cannot see one of the URLs."""
    if engine.local or engine.client is None:
        return
    replies = engine.client.run(_make_probe(), __version__, METHOD_VERSION, urls, on_error="return")
    problems = {
        address: reply if isinstance(reply, str) else f"cannot run dxq's code ({reply})"
        for address, reply in replies.items()
        if reply
    }
    if problems:
        address, problem = min(problems.items())
        others = f" ({len(problems)} of {len(replies)} workers are unfit)" * (len(problems) > 1)
        raise UsageError(redact(f"the worker at {address} {problem}{others}"))


def _make_probe() -> Callable[[str, int, Sequence[str]], str]:
    # A nested function is pickled whole, so it runs on a worker that has no dxq.
    def probe(version: str, method: int, urls: Sequence[str]) -> str:
        advice = f"install dxq {version} on every worker"
        try:
            dxq = __import__("dxq")
        except ImportError:
            return f"does not have dxq; {advice}"
        theirs = getattr(dxq, "__version__", "of an unknown version")
        if theirs != version:
            return f"has dxq {theirs}; {advice}"
        if method != dxq.version.METHOD_VERSION:
            return f"has a dxq with another method version; {advice}"

        import fsspec

        for url in urls:
            filesystem, path = fsspec.core.url_to_fs(url)
            if not filesystem.exists(path):
                return (
                    f"cannot see {url}; input and output must be on storage that every worker "
                    "reaches under the same name"
                )
        return ""

    return probe
