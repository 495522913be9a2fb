"""The caches of a container: kernels that came with the image, and a user without a home."""

import os
import subprocess
import sys

from bids_sift import cache

PROBE = """
from bids_sift.cache import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(2), sum(twice.stats.cache_hits.values()))
"""


def test_kernels_of_the_image_are_loaded_into_an_empty_cache(tmp_path):
    (tmp_path / "probe.py").write_text(PROBE)
    (tmp_path / "image").mkdir()

    def probe(folder):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        environment |= {"BIDS_SIFT_KERNELS": str(tmp_path / "image"), "BIDS_SIFT_CACHE": str(tmp_path / folder)}
        return subprocess.check_output([sys.executable, tmp_path / "probe.py"], env=environment, text=True).split()

    assert probe("build") == ["4", "0"]
    (tmp_path / "build" / "numba").rename(tmp_path / "image" / "numba-1")
    assert probe("run") == ["4", "1"]
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["numba-1"]


def test_matplotlib_uses_the_cache_only_without_a_home(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_dir", lambda: tmp_path)
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    cache.prepare_matplotlib()
    assert "MPLCONFIGDIR" not in os.environ
    os.environ["HOME"] = str(tmp_path / "none")
    cache.prepare_matplotlib()
    assert os.environ["MPLCONFIGDIR"] == str(tmp_path / "matplotlib")
