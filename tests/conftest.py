import os
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.harness")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds real data in data/ and reference values in reference/."""
    folder = os.environ.get("DXQ_SHARED")
    if not folder:
        pytest.skip("needs real data: set DXQ_SHARED to the folder with data/ and reference/")
    return Path(folder).resolve()


@pytest.fixture
def spawn(tmp_path):
    """Start programs that are stopped when the test ends."""
    processes = []

    def start(*command, **options):
        with (tmp_path / f"process-{len(processes)}.log").open("w") as log:
            options = {"stdout": log, "stderr": log, "cwd": tmp_path, **options}
            processes.append(subprocess.Popen(list(map(str, command)), **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def answered_days(tmp_path_factory):
    """Three synthetic days in `in`, and in `out` what a local cluster makes of them."""
    from tests.harness import cli, make_days

    home = tmp_path_factory.mktemp("answered")
    make_days(home / "in", [2])
    make_days(home / "in", [3, 4], ending=".bz2")
    cli("netflow", home / "in", "--out", home / "out")
    return home
