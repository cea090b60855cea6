"""Input and output on a local S3 server."""

import os

import pytest
import s3fs

from tests.harness import (
    BIN,
    accepts,
    assert_same_results,
    cli,
    free_port,
    record,
    start,
    wait_until,
)
from tests.tripwire import Tripwire

KEY, SECRET = "SYNTHETICKEYID123456", "synthetic-secret-0123456789"


@pytest.fixture
def s3(spawn, answered_days):
    """The file system, with synthetic days in s3://flows/in, and an environment to reach it."""
    port = free_port()
    spawn(BIN / "moto_server", "--host", "127.0.0.1", "--port", port)
    wait_until(lambda: accepts(port))
    url = f"http://127.0.0.1:{port}"
    filesystem = s3fs.S3FileSystem(
        key=KEY,
        secret=SECRET,
        endpoint_url=url,
        client_kwargs={"region_name": "us-east-1"},
        use_listings_cache=False,
    )
    filesystem.call_s3("create_bucket", Bucket="flows")
    filesystem.put(str(answered_days / "in"), "flows/in", recursive=True)
    return filesystem, {
        **os.environ,
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def test_a_run_its_rerun_and_a_new_question_leak_no_credential(s3, answered_days, tmp_path):
    filesystem, env = s3
    job = ["netflow", "s3://flows/in", "--out", "s3://flows/out", "--log-format", "json"]
    runs = [cli(*job, env=env), cli(*job, env=env), cli(*job, "--seed", 1, "--report", env=env)]
    assert "3 ok" in cli("status", "s3://flows/out", env=env).stdout

    filesystem.get("flows/out", str(tmp_path / "out"), recursive=True)
    first = tmp_path / "out/earlier/1"
    assert_same_results(first, answered_days / "out")
    assert record(first)["units"] == {"new": 0, "up_to_date": 3}
    assert record(tmp_path / "out")["files"]["read"] == 0
    assert (tmp_path / "out/report.html").exists()
    written = b"".join(
        path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()
    )
    said = "".join(run.stdout + run.stderr for run in runs)
    for credential in (KEY, SECRET):
        assert credential.encode() not in written
        assert credential not in said


def test_a_live_run_holds_the_folder_and_a_dead_one_does_not(s3, answered_days, tmp_path):
    _, env = s3
    wire = Tripwire(tmp_path / "wire", "netflow_day-02")
    job = ["netflow", answered_days / "in", "--out", "s3://flows/out", "--workers", 1]
    run = start(*job, env={**wire.env, **env, "PYTHONPATH": wire.env["PYTHONPATH"]})
    wire.wait()
    cli(*job, env=env, status=3)
    run.kill()
    run.communicate()
    assert "3 ok" in cli(*job, env=env).stdout


def test_a_missing_bucket_or_object_is_a_plain_error(s3, tmp_path):
    _, env = s3
    said = cli("netflow", "s3://flows/none/*.bz2", "--out", tmp_path / "out", env=env, status=2)
    assert "no input" in said.stderr
    said = cli("netflow", "s3://flows/in", "--out", "s3://none/out", env=env, status=1)
    assert "cannot write s3://none/out" in said.stderr
