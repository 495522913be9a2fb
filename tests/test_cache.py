"""Compiled kernels are used again exactly when they are still right, and a bad cache never fails a run."""

import errno
import os
import subprocess
import sys
from importlib import import_module
from unittest.mock import Mock

import numba
import numpy as np
import pytest
from filelock import FileLock

from bids_sift import cache
from bids_sift.keypoints.lanes import flattened

SOURCES = {
    "sizes": "import numpy as np\nSTEP = 1\nTABLE = np.arange(3.0)\nFAR = 5\n",
    "other": "UNUSED = 7\n",
    "parts": """
from numba import types
from numba.extending import intrinsic, overload
from bids_sift.cache import kernel
from sample.sizes import STEP

def _constant(context):
    return context.get_constant(types.int64, 10)

@intrinsic
def ten(typing_context):
    return types.int64(), lambda context, builder, signature, arguments: _constant(context)

@kernel
def step(x):
    return x + STEP

def stand_in(x): ...

@overload(stand_in)
def _real(x):
    return lambda x: x * 100
""",
    "top": """
from bids_sift.cache import kernel
from sample import sizes
from sample.parts import stand_in, step, ten
from sample.sizes import (
    TABLE,
)

@kernel
def total(x):
    return step(x) + ten() + TABLE[2] + sizes.FAR + stand_in(x)  # 119 for 1
""",
}
PROBE = "from sample.top import total; print(total(1), sum(total.stats.cache_hits.values()))"


@pytest.fixture
def sample(tmp_path, monkeypatch):
    """Write a small package with one replacement in its sources, import it anew, and give its outer kernel."""
    monkeypatch.setattr(cache, "_kernels_dir", lambda: tmp_path / "kernels")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "sample").mkdir()
    monkeypatch.syspath_prepend(tmp_path)

    def forget():
        cache._folder_of.cache_clear()
        for name in ["sample", *(f"sample.{name}" for name in SOURCES)]:
            sys.modules.pop(name, None)

    def load(old="", new=""):
        assert any(old in text for text in SOURCES.values())
        forget()
        for name, text in SOURCES.items():
            (path := tmp_path / "sample" / f"{name}.py").write_text(text.replace(old, new))
            os.utime(path, (1e9, 1e9))  # older releases of numba take a new time for a change
        return import_module("sample.top").total

    yield load
    forget()


def value_and_hits(total):
    return total(1), sum(total.stats.cache_hits.values())


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("x + STEP", "x - STEP", True),
        ("STEP = 1", "STEP = 2", True),
        ("arange(3.0)", "ones(3)", True),
        ("FAR = 5", "FAR = 6", True),
        ("int64, 10", "int64, 20", True),
        ("x * 100", "x * 200", True),
        ("UNUSED = 7", "UNUSED = 8", False),
    ],
)
def test_the_folder_is_named_by_all_the_modules_that_a_kernel_can_reach_and_no_others(sample, old, new, matters):
    assert (sample().stats.cache_path != sample(old, new).stats.cache_path) == matters


def test_a_change_in_another_module_is_compiled_also_after_a_failed_write(sample, monkeypatch):
    assert value_and_hits(sample()) == (119, 0)
    with monkeypatch.context() as patch:
        patch.setattr("os.replace", Mock(side_effect=OSError(errno.ENOSPC, "No space left")))
        assert value_and_hits(sample("int64, 10", "int64, 20")) == (129, 0)
    assert value_and_hits(sample("int64, 10", "int64, 20")) == (129, 0)
    assert value_and_hits(sample("int64, 10", "int64, 20")) == (129, 1)


@pytest.mark.parametrize("extension", ["nbi", "nbc"])
def test_a_file_that_a_crash_cut_short_is_made_again(sample, tmp_path, extension):
    sample()(1)
    (path,) = tmp_path.glob(f"kernels/*/*/top.total-*.{extension}")
    path.write_bytes(path.read_bytes()[:-100])
    assert [value_and_hits(sample()) for _ in range(2)] == [(119, 0), (119, 1)]


def test_a_kernel_is_not_saved_while_another_job_saves_but_still_runs(sample, tmp_path, monkeypatch):
    total = sample()
    monkeypatch.setattr("filelock.FileLock", lambda path, timeout: FileLock(path, timeout=0))
    with FileLock(f"{total.stats.cache_path}/lock"):
        assert total(1) == 119
    assert not list(tmp_path.rglob("top.total-*"))


def test_kernels_run_without_any_writable_folder(sample, tmp_path):
    (tmp_path / "kernels").touch()
    assert value_and_hits(sample()) == (119, 0) and not list(tmp_path.rglob("*.nbi"))


def test_a_bare_kernel_neither_makes_nor_holds_arrays(monkeypatch):
    monkeypatch.setattr(cache, "_folder_of", lambda module: None)
    values, first = np.ones((2, 3)), cache.bare_kernel(lambda values: flattened(values)[0])
    before = sys.getrefcount(values)
    assert first(values) == 1 and sys.getrefcount(values) == before
    with pytest.raises(numba.TypingError):
        first(values[:, ::2])
    with pytest.raises(Exception, match="NRT"):
        cache.bare_kernel(lambda count: np.ones(count)[0])(3)


def test_kernels_run_with_the_jit_disabled_which_still_holds_for_other_functions(tmp_path):
    (tmp_path / "probe.py").write_text(
        "import numba, numpy as np\n"
        "from bids_sift.cache import kernel\n"
        "from bids_sift.keypoints.lanes import load, total\n"
        "print(kernel(lambda x: min(total(load(x, 0)), 200))(np.arange(16, dtype=np.int32)))\n"
        "print(numba.njit(kernel) is kernel)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "BIDS_SIFT_CACHE": str(tmp_path)}
    assert subprocess.check_output([sys.executable, tmp_path / "probe.py"], env=environment).split() == [
        b"120",
        b"True",
    ]


def test_the_callers_own_cache_folder_is_left_alone(sample):
    before = numba.config.CACHE_DIR, dict(os.environ)
    sample()
    assert (numba.config.CACHE_DIR, dict(os.environ)) == before


def test_kernels_of_the_image_serve_another_process_with_an_empty_cache(sample, tmp_path):
    sample()

    def probe(folder):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        environment |= {"BIDS_SIFT_KERNELS": str(tmp_path / "image"), "BIDS_SIFT_CACHE": str(tmp_path / folder)}
        return subprocess.check_output([sys.executable, "-c", PROBE], env=environment, cwd=tmp_path, text=True).split()

    assert probe("build") == ["119.0", "0"]
    (tmp_path / "build" / "kernels").rename(tmp_path / "image")
    assert probe("run") == ["119.0", "1"]


def test_matplotlib_uses_the_cache_only_without_a_home(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_dir", lambda: tmp_path)
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    cache.prepare_matplotlib()
    assert "MPLCONFIGDIR" not in os.environ
    os.environ["HOME"] = str(tmp_path / "none")
    cache.prepare_matplotlib()
    assert os.environ["MPLCONFIGDIR"] == str(tmp_path / "matplotlib")
