"""Where a job reads, writes and runs. None of these options changes an answer."""

from typing import Annotated, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from dxq.settings.base import Options

MAX_WORKERS = 512


def _as_names(value: object) -> tuple[str, ...]:
    """Unlike `Several`, this keeps commas, and bytes of a file name that are not UTF-8."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(
        isinstance(one, str) and one for one in names
    ):
        raise ValueError(f"give a name or a list of names, not {value!r}")
    return tuple(names)


Names = Annotated[tuple[str, ...], PlainValidator(_as_names), PlainSerializer(list)]


class Inputs(Options):
    paths: Names = Field(min_length=1, description="Files, folders, globs or URLs.")


class Output(Options):
    out: str = Field(min_length=1, description="The result folder: a path or an fsspec URL.")


class DemoOutput(Options):
    out: str = Field("dxq-demo", min_length=1, description="Folder for the data and the results.")


class Download(Options):
    out: str = Field(min_length=1, description="The local folder to download into.")


class Plots(Options):
    unit: Names = Field(
        (), description="A unit to draw even if the report is too large to draw them all."
    )


class Export(Options):
    to: str | None = Field(
        None, description="The CSV file to write, or - for standard output. Default: in the folder."
    )


class Logging(Options):
    log_format: Literal["text", "json"] = Field(
        "text", description="Form of the progress and log lines on standard error."
    )


class Rerun(Options):
    force: bool = Field(
        False,
        description="Redo even what is up to date. A monitor keeps its history. Elsewhere a flow "
        "day is made from the logs named, and its earlier series goes to earlier/.",
    )
    report: bool = Field(False, description="Write report.html at the end.")


class Batching(Options):
    batch_size: int | None = Field(
        None,
        ge=1,
        le=100_000,
        description="Units to a file in summary/, scores/ and tails/. Default: a file per unit.",
    )


class Cluster(Options):
    workers: int | None = Field(
        None,
        ge=1,
        le=MAX_WORKERS,
        description="Cores to use here (default: all), or workers to wait for with a scheduler.",
    )
    scheduler: str | None = Field(
        None, description="Address of a running Dask scheduler. Default: start a local cluster."
    )
    worker_timeout: float = Field(
        120, gt=0, description="Seconds to wait when the cluster has no worker."
    )
    tls_ca_file: str | None = Field(None, description="Certificate authority of a tls:// cluster.")
    tls_cert: str | None = Field(None, description="This client's certificate.")
    tls_key: str | None = Field(None, description="This client's key, if not in the certificate.")

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if self.tls_ca_file or self.tls_cert or self.tls_key:
            if not (self.scheduler or "").startswith("tls://"):
                raise ValueError("the TLS options need --scheduler tls://HOST:PORT")
            if not (self.tls_ca_file and self.tls_cert):
                raise ValueError("TLS needs both --tls-ca-file and --tls-cert")
        return self
