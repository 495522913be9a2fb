import os
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real scans. Tests that use it skip without it, but fail under CI."""
    if not DATA.is_dir():
        if os.environ.get("CI", "").lower() == "true":
            pytest.fail(f"the real scans are missing: {DATA}")
        pytest.skip("needs the real scans in ../shared/data")
    return DATA
