import os
import shutil
import sys
from pathlib import Path

import pytest

from bids_sift.cache import cache_dir

OFFLINE = """
import os, sys

def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        print("network use:", event, arguments, file=sys.stderr, flush=True)
        os._exit(99)

sys.addaudithook(refuse)
"""


@pytest.fixture
def three_scans(data, tmp_path):
    """A dataset ``bids`` in which sub-02 is sub-01's second visit under another label."""
    bids = tmp_path / "with space" / "bids"
    for label, (person, visit) in {"01": ("0101", 1), "02": ("0101", 2), "03": ("0040", 1)}.items():
        folder = bids / f"sub-{label}" / "ses-1" / "anat"
        folder.mkdir(parents=True)
        source = data / f"oasis/sub-{person}/ses-{visit}/anat/sub-{person}_ses-{visit}_T1w.nii.gz"
        shutil.copyfile(source, folder / f"sub-{label}_ses-1_T1w.nii.gz")
    shutil.copyfile(data / "oasis" / "dataset_description.json", bids / "dataset_description.json")
    return bids


@pytest.fixture
def sealed(tmp_path):
    """An environment with a home of its own, in which any Python process that reaches for the network exits."""
    for name in ("home", "site"):
        (tmp_path / name).mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(OFFLINE)
    return {name: value for name, value in os.environ.items() if not name.startswith("XDG_")} | {
        "HOME": str(tmp_path / "home"),
        "PYTHONPATH": str(tmp_path / "site"),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "BIDS_SIFT_CACHE": str(cache_dir()),
    }
