import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def reference_data():
    if not os.getenv("SLHMC_REFERENCE_DATA"):
        pytest.skip("SLHMC_REFERENCE_DATA is not set")
    return Path(os.environ["SLHMC_REFERENCE_DATA"])
