import gc
import importlib.util
import os
from pathlib import Path

import pytest

from benchmarks.report import chromium, chromium_path
from bids_sift.execution.pool import keeping_workers
from tests import support

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that need the real scans, also through another fixture, for ``-m real`` and ``-m 'not real'``."""
    for item in items:
        if "data" in item.fixturenames and "data" not in getattr(getattr(item, "callspec", None), "params", ()):
            item.add_marker(pytest.mark.real)


def pytest_collection_finish():
    """Or every full collection of garbage would search all imported modules, for seconds at a time."""
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of real scans. Tests that use it skip without it, but fail under CI."""
    if not DATA.is_dir():
        if os.environ.get("CI", "").lower() == "true":
            pytest.fail(f"the real scans are missing: {DATA}")
        pytest.skip("needs the real scans in ../shared/data")
    return DATA


def _beside(data, name):
    spec = importlib.util.spec_from_file_location(name, data.parent / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def mishaps(data):
    """The builders of small datasets with known right answers."""
    return _beside(data, "mishaps")


@pytest.fixture(scope="session")
def folder_mishaps(data):
    """The builders of plain folders with known right answers."""
    return _beside(data, "folder_mishaps")


@pytest.fixture(scope="session")
def damage(data):
    """The functions that give real scans the faults that users report."""
    return _beside(data, "damage")


@pytest.fixture(scope="module")
def browser():
    if chromium_path() is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs Chromium on the PATH")
    with chromium() as started:
        yield started


@pytest.fixture(scope="session", autouse=True)
def _folder_for_all_workers(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    support.shared_root = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def _workers_for_all_runs():
    with keeping_workers():
        yield


@pytest.fixture(scope="session")
def oasis_out(data):
    """Both levels on oasis. Tests must not change it."""

    def make(out_dir):
        assert support.run(data / "oasis", out_dir, "participant") == 0
        assert support.run(data / "oasis", out_dir, "group", "--stratify-by", "sex", "--fail-on-findings") == 0

    return support.made_once("oasis", make)


@pytest.fixture(scope="session")
def demo_dir():
    """The finished demo. Tests must not change it."""

    def make(folder):
        assert support.run("demo", folder) == 0

    return support.made_once("demo", make)
