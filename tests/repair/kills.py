"""Running a command that is killed, or finds no space, at one of its writes."""

import errno
import os
import sys

import bids_sift.cli.repair  # noqa: F401 (or each forked process would import it)
from tests.support import run

WRITES = {"os.rename", "os.mkdir", "os.rmdir", "os.remove", "os.symlink", "os.chmod", "os.utime", "os.chown"}
KILLED = 137


def failing(step, how, *arguments):
    """The exit code of a call in which the write number ``step`` is killed or finds no space; None if it has none."""
    if pid := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        return None if code == 100 else code
    seen, code = 0, 1

    def hook(event, details):
        nonlocal seen
        if event in WRITES or (event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR)):
            seen += 1
            if how == "kill" and seen == step:
                os._exit(KILLED)
            if seen == step or (how == "stays full" and seen > step):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    try:
        os.fsync = lambda _: None
        sys.addaudithook(hook)
        code = run(*arguments)
    finally:
        os._exit(code if seen >= step else 100)
