"""Compiled kernels are used again exactly when they are still right, and the cache does not grow for ever."""

import errno
import fcntl
import functools
import logging
import os
import subprocess
import sys
import time
from importlib import import_module
from unittest.mock import Mock

import numba
import numpy as np
import pytest
from numba.core.sigutils import normalize_signature

from bids_sift import cache, kernel_cache, turns
from bids_sift.execution.startup import compile_while_idle

SOURCES = {
    "sizes": "import numpy as np\nSTEP = 1\nTABLE = np.arange(3.0)\nFAR = 5\nUNUSED = 7\n",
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

def unrelated():
    return "a"
""",
    "top": """
from bids_sift.cache import kernel
from sample import sizes
from sample.parts import stand_in, step, ten
from sample.sizes import TABLE

@kernel
def total(x):
    return step(x) + ten() + TABLE[2] + sizes.FAR + stand_in(x)  # 119 for 1
""",
}
PROBE = "from sample.top import total; print(total(1), sum(total.stats.cache_hits.values()))"


@pytest.fixture
def sample(tmp_path, monkeypatch):
    """Write a small package with one replacement in its sources, import it anew, and give its outer kernel."""
    monkeypatch.setattr(cache, "_kernel_folders", lambda: (tmp_path / "kernels", None))
    monkeypatch.setattr(turns, "_ahead", {})
    monkeypatch.setattr(turns, "_unimported", set())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "sample").mkdir()
    monkeypatch.syspath_prepend(tmp_path)

    def forget():
        for name in ["sample", *(f"sample.{name}" for name in SOURCES)]:
            sys.modules.pop(name, None)

    def load(old="", new=""):
        assert any(old in text for text in SOURCES.values())
        forget()
        for name, text in SOURCES.items():
            (tmp_path / "sample" / f"{name}.py").write_text(text.replace(old, new))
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
        ('"a"', '"b"', False),
        ("@kernel", "# a remark\n@kernel", False),
    ],
)
def test_the_key_covers_all_that_a_kernel_can_reach_and_no_more(sample, old, new, matters):
    assert (kernel_cache.source_key(sample()) != kernel_cache.source_key(sample(old, new))) == matters


def test_a_change_in_another_module_is_compiled_also_after_a_failed_write(sample, monkeypatch):
    assert value_and_hits(sample()) == (119, 0)
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.write_bytes", Mock(side_effect=OSError(errno.ENOSPC, "No space left")))
        assert value_and_hits(sample("int64, 10", "int64, 20")) == (129, 0)
    assert value_and_hits(sample("int64, 10", "int64, 20")) == (129, 0)
    assert value_and_hits(sample("int64, 10", "int64, 20")) == (129, 1)
    assert value_and_hits(sample()) == (119, 1)  # as for another installation that shares the cache


def test_a_damaged_file_is_made_again(sample, tmp_path):
    sample()(1)
    (path,) = tmp_path.glob("kernels/*/total-*")
    path.write_bytes(path.read_bytes()[:-100] + bytes(100))
    assert [value_and_hits(sample()) for _ in range(2)] == [(119, 0), (119, 1)]


def test_a_kernel_that_another_process_is_compiling_is_waited_for_but_not_for_ever(sample, tmp_path, monkeypatch):
    sample()(1)
    (path,) = tmp_path.glob("kernels/*/total-*")
    aside = path.rename(tmp_path / "aside")
    with path.with_suffix(".lock").open("w") as other, monkeypatch.context() as patch:
        fcntl.flock(other, fcntl.LOCK_EX)
        patch.setattr(time, "sleep", lambda _: (aside.rename(path), other.close()))
        assert value_and_hits(sample()) == (119, 1)
    path.unlink()
    monkeypatch.setattr(turns, "_PATIENCE_SECONDS", 0.1)
    with path.with_suffix(".lock").open("w") as stuck:
        fcntl.flock(stuck, fcntl.LOCK_EX)
        assert value_and_hits(sample()) == (119, 0)
    assert path.exists() and not list(tmp_path.rglob("*.lock"))


def test_the_wait_for_another_process_goes_to_the_kernels_that_nobody_has_begun(sample, tmp_path, monkeypatch):
    listed = [["sample.parts.step", "(float32,)"], ["sample.top.total", "(int32,)"], ["sample.top.total", "(int8, 7)"]]
    monkeypatch.setattr(turns, "_listed", lambda: listed)
    total, lock = sample(), tmp_path / "atlas.lock"
    step = sys.modules["sample.parts"].step
    with lock.open("w") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        monkeypatch.setattr(time, "sleep", lambda _: other.close())
        with turns.own_turn(lock):
            assert [str(types) for (types,) in total.signatures + step.signatures] == ["int32", "int32", "float32"]
    assert value_and_hits(sample()) == (119, 0)  # other types than were listed
    assert not turns.compile_ahead()  # what is stored is not even loaded
    total = sample()
    assert (total(np.int32(1)), sum(total.stats.cache_hits.values())) == (119, 1)


@pytest.mark.parametrize("is_due", [False, True])
def test_later_stages_are_imported_for_their_kernels_only_in_a_first_run(is_due, monkeypatch):
    later = Mock(return_value=True)
    monkeypatch.setattr(turns, "_listed", lambda: [["os.first", "()"], ["later_stage.second", "()"]])
    monkeypatch.setattr(turns, "_ahead", {0: lambda: is_due})
    monkeypatch.setattr(turns, "_unimported", set())
    monkeypatch.setattr(turns, "import_module", lambda name: turns.offer(f"{name}.second", later))
    assert [turns.compile_ahead(), turns.compile_ahead()] == [is_due, is_due] and later.called == is_due


def test_an_idle_worker_compiles_until_a_request_comes(monkeypatch):
    reading, writing = os.pipe()
    later = Mock()
    monkeypatch.setattr(turns, "_ahead", {0: later, 1: lambda: os.write(writing, b"node"), 2: lambda: True})
    monkeypatch.setattr(turns, "_unimported", set())
    with os.fdopen(reading, "rb") as requests, os.fdopen(writing, "wb"):
        compile_while_idle(requests)
    assert turns._ahead == {0: later} and not later.called


def test_the_list_names_kernels_that_exist():
    """If this fails, run ``python -m benchmarks.first_run DATA --list``."""
    assert len(turns._listed()) > 20
    for name, types in turns._listed():
        module, _, function = name.rpartition(".")
        kernel = getattr(import_module(module), function)
        assert len(normalize_signature(types)[0]) == kernel.py_func.__code__.co_argcount, name


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setitem(sys.modules, "bids_sift.kernel_cache", None),
        lambda patch: patch.setattr(kernel_cache, "templates", None),
        lambda patch: patch.setattr(kernel_cache, "compiler", None),
        lambda patch: patch.setattr(kernel_cache, "serialize", None),
    ],
    ids=["importing", "naming", "loading", "saving"],
)
def test_kernels_are_compiled_plainly_with_one_warning_if_numba_has_changed(sample, change, monkeypatch):
    sample()(1)
    warn = Mock()
    monkeypatch.setattr(logging.getLogger(cache.__name__), "warning", warn)
    monkeypatch.setattr(cache, "_troubles", [])
    monkeypatch.setattr(cache, "_is_first_to_warn", lambda: True)
    change(monkeypatch)
    total = sample()
    assert (total(1), total(2.0)) == (119, 220) and warn.call_count == 1 and numba.__version__ in warn.call_args.args


def test_of_a_command_and_its_workers_only_one_warns(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_dir", lambda: tmp_path)
    assert cache._is_first_to_warn()
    command = [sys.executable, "-c", "from bids_sift import cache; print(cache._is_first_to_warn())"]
    environment = os.environ | {"BIDS_SIFT_CACHE": str(tmp_path)}
    answers = [subprocess.check_output(command, env=environment, start_new_session=own) for own in (False, True)]
    assert [answer.strip() for answer in answers] == [b"False", b"True"]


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


def test_each_processor_has_its_own_folder_which_no_job_inherits(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_kernel_folders", lambda: (tmp_path, None))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    before, folders = dict(os.environ), set()
    numba.config.reload_config()
    for name in ("haswell", "znver3"):
        monkeypatch.setattr(numba.config, "CPU_NAME", name)
        assert cache.prepare_numba()
        assert numba.config.CACHE_DIR.startswith(str(tmp_path / kernel_cache.machine_key()))
        folders.add(kernel_cache.machine_key())
    assert len(folders) == 2 and dict(os.environ) == before


def test_kernels_of_the_image_serve_another_process_with_an_empty_cache(sample, tmp_path):
    sample()

    def probe(folder):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        environment |= {"BIDS_SIFT_KERNELS": str(tmp_path / "image"), "BIDS_SIFT_CACHE": str(tmp_path / folder)}
        return subprocess.check_output([sys.executable, "-c", PROBE], env=environment, cwd=tmp_path, text=True).split()

    assert probe("build") == ["119.0", "0"]
    (tmp_path / "build" / "kernels").rename(tmp_path / "image")
    assert probe("run") == ["119.0", "1"]
    assert not list((tmp_path / "run").iterdir())


def test_only_what_no_run_has_used_for_a_month_is_cleared(sample, tmp_path, monkeypatch):
    sample()(1)
    (used,) = tmp_path.glob("kernels/*/total-*")
    here, elsewhere = used.parent.relative_to(tmp_path), "kernels/" + "a" * 24
    old = [f"{here}/gone-1.kernel", f"{elsewhere}/f-1.kernel", "numba/a/f.nbi", "numba-1/a/f.1.nbc", "mni-1.npz"]
    foreign = ["numba/notes/todo.txt", "results.npz"]
    recent = [f"{here}/other-2.kernel", "numba/b/f.nbi", "mni-2.npz"]
    for name in old + foreign + recent:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    long_ago = time.time() - (cache.UNUSED_DAYS + 1) * 24 * 3600
    for name in [*old, *foreign, used]:
        os.utime(tmp_path / name, (long_ago, long_ago))
    assert value_and_hits(sample()) == (119, 1) and used.stat().st_mtime > long_ago + 1

    monkeypatch.setattr(cache, "_clear_once", functools.cache(cache.clear_unused))
    assert sample()(np.int32(1)) == 119  # compiling is the occasion for clearing
    assert not [name for name in [*old, elsewhere, "numba-1"] if (tmp_path / name).exists()]
    assert all((tmp_path / name).exists() for name in [*foreign, *recent, used])


def test_matplotlib_uses_the_cache_only_without_a_home(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_dir", lambda: tmp_path)
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    cache.prepare_matplotlib()
    assert "MPLCONFIGDIR" not in os.environ
    os.environ["HOME"] = str(tmp_path / "none")
    cache.prepare_matplotlib()
    assert os.environ["MPLCONFIGDIR"] == str(tmp_path / "matplotlib")
