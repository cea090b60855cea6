"""Run a dxq config on SLURM workers: python run_on_slurm.py CONFIG.toml --jobs 8 --cores 12

Needs `pip install "dxq[slurm]"` from a clone, in an environment that the nodes share. The
scheduler runs in this process, under TLS with keys made for this run. The jobs end with it.
"""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster

import dxq


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs to submit")
    parser.add_argument("--cores", type=int, default=8, help="cores, and so workers, per job")
    parser.add_argument("--queue", help="SLURM partition")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--host", help="this machine's address as the nodes reach it")
    parser.add_argument("--wait", type=float, default=3600, help="seconds to wait in the queue")
    parser.add_argument("--worker-arg", action="append", default=[], help="for `dask worker`")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("dxq").setLevel(logging.INFO)
    scheduler_options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    if arguments.host:
        scheduler_options["host"] = arguments.host
    # The nodes read their keys from here, so it lies in the shared working directory.
    with (
        tempfile.TemporaryDirectory(prefix=".dxq-keys-", dir=".") as keys,
        SLURMCluster(
            cores=arguments.cores,
            processes=arguments.cores,
            memory=f"{arguments.cores + 1}GiB",
            queue=arguments.queue,
            walltime=arguments.walltime,
            security=True,
            shared_temp_directory=str(Path(keys).resolve()),
            scheduler_options=scheduler_options,
            worker_extra_args=["--no-dashboard", *arguments.worker_arg],
        ) as cluster,
    ):
        cluster.scale(jobs=arguments.jobs)
        tls = {}
        for option, secret in (
            ("tls_ca_file", cluster.security.tls_ca_file),
            ("tls_cert", cluster.security.tls_client_cert),
            ("tls_key", cluster.security.tls_client_key),
        ):
            tls[option] = Path(keys, option)
            tls[option].write_text(secret)
        try:
            run = dxq.run(
                config=arguments.config,
                scheduler=cluster.scheduler_address,
                worker_timeout=arguments.wait,
                **tls,
            )
        except dxq.DxqError as error:
            sys.exit(f"dxq: {error}")
    print(run.summary.drop_duplicates("unit")["status"].value_counts().to_string())
    return run.exit_status


if __name__ == "__main__":
    sys.exit(main())
