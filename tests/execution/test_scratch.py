import os
import subprocess
import sys
import time

import pytest

from bids_sift.execution.resources import Resources
from bids_sift.execution.runner import Execution, scratch_folder
from bids_sift.execution.scratch import IDLE_DAYS, make_scratch, scratch_name, sweep_scratch

KILLED = """
import os, pathlib, sys
from bids_sift.execution.scratch import make_scratch, scratch_name
(make_scratch(pathlib.Path(sys.argv[1], scratch_name(hidden=sys.argv[1].endswith("out")))) / "node").touch()
os.kill(os.getpid(), 9)
"""


@pytest.mark.parametrize("place", ["out", "work", "tmp"])
def test_the_next_run_removes_what_a_killed_one_left_and_spares_a_living_one(tmp_path, monkeypatch, place):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "tmp"))
    parent = tmp_path / place
    assert subprocess.run([sys.executable, "-c", KILLED, parent]).returncode == -9
    living = make_scratch(parent / scratch_name(hidden=False))
    assert len(list(parent.iterdir())) == 2
    with scratch_folder(Execution(Resources(1, 1, 4), parent if place == "work" else None), tmp_path / "out"):
        pass
    assert list(parent.iterdir()) == [living]


def test_folders_of_other_machines_go_when_they_have_long_been_idle_and_a_users_never(tmp_path):
    idle = ["bids_sift-work-00000000-1-00000000", ".bids_sift-work-a1b2c3d4"]
    busy, own = "bids_sift-work-00000000-2-00000000", ["bids_sift-analysis", "bids_sift-work-analysis"]
    long_ago = time.time() - (IDLE_DAYS + 1) * 24 * 3600
    for name in [*idle, busy, *own]:
        (tmp_path / name / "graph").mkdir(parents=True)
        for path in [tmp_path / name] + [tmp_path / name / "graph"] * (name != busy):
            os.utime(path, (long_ago, long_ago))
    sweep_scratch(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {busy, *own}
