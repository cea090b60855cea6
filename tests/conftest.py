import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
