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


@pytest.fixture(scope="session")
def oasis_out(data, tmp_path_factory):
    """Both levels on oasis. Tests must not change it."""
    from bids_sift.cli.main import main

    out_dir = tmp_path_factory.mktemp("oasis")
    assert main([str(data / "oasis"), str(out_dir), "participant"]) == 0
    assert main([str(data / "oasis"), str(out_dir), "group", "--stratify-by", "sex", "--fail-on-findings"]) == 0
    return out_dir


@pytest.fixture(scope="session")
def demo_dir(tmp_path_factory):
    """The finished demo. Tests must not change it."""
    from bids_sift.cli.main import main

    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", str(folder)]) == 0
    return folder
