"""A run as on a cluster's node: no network, no usable home, and threads within the allocation."""

import os
import shutil

import pytest

from benchmarks.interruptions import Job, differences
from bids_sift.cache import cache_dir
from tests.support import dataset, finished, reference, with_startup_code

# It only takes notes: every process signs in, and then lists its connections, forks and slow imports.
OBSERVER = """
import os, sys
def note(*words):
    with open(os.environ["OBSERVED"], "a") as stream:
        print(*words, file=stream)
def observe(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg", "socket.getaddrinfo", "socket.gethostbyname",
                 "socket.gethostbyaddr", "socket.getnameinfo", "urllib.Request"):
        note("network", event, arguments)
    elif event == "os.fork":
        note("fork")
    elif event == "import" and arguments[0] == "pynndescent":
        note("pynndescent")
role = "worker" if "loky.backend.popen_loky_posix" in sys.orig_argv else "main"
note(role, *(os.environ.get(f"{name}_NUM_THREADS") for name in ("OMP", "OPENBLAS", "MKL", "NUMBA") if role == "worker"))
sys.addaudithook(observe)
"""


def test_a_whole_run_opens_no_connection_forks_nothing_and_limits_its_threads(tmp_path):
    bids, observed = dataset(tmp_path / "bids", ["02", "03"]), tmp_path / "observed"
    environment = with_startup_code(tmp_path / "site", OBSERVER) | {"OBSERVED": str(observed), "OMP_NUM_THREADS": "64"}
    for name in ("NIPYPE_NO_ET", "NO_ET", "CI"):  # the program must turn Nipype's version check off by itself
        environment.pop(name, None)
    with Job(bids, tmp_path / "out", "participant", "group", env=environment) as job:
        assert job.wait() == 0, job.output
    assert set(observed.read_text().splitlines()) == {"main", "worker 1 1 1 1"}


@pytest.mark.parametrize("home", ["unwritable", "unset"])
def test_no_usable_home(tmp_path, home):
    bids, expected = finished(tmp_path, ["02", "03"])
    out, temporary = shutil.copytree(expected, tmp_path / "new"), tmp_path / "tmp"
    shutil.rmtree(out / "sub-02")
    # The folder that the program falls back on, filled so as to spare the test the compilation.
    fallback = temporary / f"bids_sift-cache-{os.getuid()}"
    unwanted = shutil.ignore_patterns(".partial-*", "numba*", "pynndescent", *["*.npz"] * (home == "unset"))
    shutil.copytree(cache_dir(), fallback, ignore=unwanted).chmod(0o700)
    (tmp_path / "file").touch()  # not even root can write below a file
    kept = ("PATH", "PYTHONPATH", "OPENBLAS_")  # another BLAS kernel would change the last digits
    environment = {name: value for name, value in os.environ.items() if name.startswith(kept)}
    environment |= {"TMPDIR": str(temporary)} | ({"HOME": str(tmp_path / "file/home")} if home == "unwritable" else {})
    if home == "unset":  # as for a user whom the container's /etc/passwd does not have
        code = "import pwd\ndef unknown(uid):\n    raise KeyError(uid)\npwd.getpwuid = unknown\n"
        environment["PYTHONPATH"] = with_startup_code(tmp_path / "site", code)["PYTHONPATH"]
    (start := tmp_path / "start").mkdir()
    with Job(bids, out, "participant", "group", "--nprocs", 1, env=environment, cwd=start) as job:
        assert job.wait() == 0, job.output
        assert "Traceback" not in job.output and "Warning" not in job.output
    assert differences(out / "sub-02", reference() / "sub-02") == []
    assert list(temporary.iterdir()) == [fallback] and not list(start.iterdir())
