"""Errors whose message is written for the user and shown without a traceback."""

from dxq.redact import redact


class DxqError(Exception):
    """Base of every error that dxq raises on purpose."""


class UsageError(DxqError, ValueError):
    """A setting or argument is wrong, or there is no input."""


class FolderBusy(DxqError):
    """Another run holds the result folder."""


class Unusable(DxqError, ValueError):
    """A sample cannot be given an answer. In a run its unit is `skipped`, with this reason."""


class NoFit(Unusable):
    """A unit has no fit. `status` is the word for that in a grid, and `n` its usable values."""

    def __init__(self, cause: str, status: str = "not_fitted", n: int = 0) -> None:
        super().__init__(cause)
        self.status, self.n = status, n


class InputError(DxqError):
    """A file cannot be read. In a run its unit is `failed` and the others go on."""

    def __init__(self, file: str, cause: str, line: int | None = None) -> None:
        super().__init__(file, cause, line)
        self.file, self.cause, self.line = file, cause, line

    def __str__(self) -> str:
        where = self.file if self.line is None else f"{self.file}, line {self.line}"
        return f"{where}: {self.cause}"


class Ambiguous(InputError):
    """A file can be read in several ways. The cause names the option that settles it."""


class NotData(InputError):
    """A file is a known companion of the data, such as an inventory, and is skipped."""


class WriteError(DxqError):
    """The result folder cannot be written. The run stops and keeps its finished units."""


class ClusterError(DxqError):
    """The cluster cannot do the work. The run stops and keeps its finished units."""


class Stopped(BaseException):
    """A signal asked the command to stop. The argument is the exit status."""


def describe(error: Exception) -> str:
    """The message for any error at all."""
    if isinstance(error, DxqError):
        return redact(str(error))
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError):
        return redact(error.strerror or str(error))
    return redact(f"unexpected {type(error).__name__}: {error}; please report this as a bug")
