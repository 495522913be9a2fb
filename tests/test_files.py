import errno
import os
import signal
import subprocess
import sys

import pytest

from bids_sift.errors import CannotCreateError, OutputError
from bids_sift.files import atomic_path, sweep_partials, write_text


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_text(path := tmp_path / "a.tsv", "old")
    with pytest.raises(OutputError, match=r"a\.tsv: cannot be written: full"), atomic_path(path) as partial:
        partial.write_text("ne")
        raise OSError(errno.ENOSPC, "full")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_file_in_the_way(tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(CannotCreateError, match="cannot be written"):
        write_text(tmp_path / "a" / "b" / "c", "")


@pytest.mark.skipif(sys.platform != "linux", reason="tells zombies by /proc")
def test_what_a_killed_writer_left_is_swept_and_a_living_one_is_spared(tmp_path):
    code = (
        "import os, pathlib\nfrom bids_sift.files import atomic_path\n"
        "with atomic_path(pathlib.Path('dead').absolute()) as partial:\n"
        f"    partial.write_text('half')\n    os.kill(os.getpid(), {signal.SIGKILL.value})"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as writer:
        os.waitid(os.P_PID, writer.pid, os.WEXITED | os.WNOWAIT)  # dead, but not reaped
        assert [path.name[0] for path in tmp_path.iterdir()] == ["."]
        with atomic_path(tmp_path / "alive") as partial:
            partial.write_text("whole")
            sweep_partials(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["alive"]
