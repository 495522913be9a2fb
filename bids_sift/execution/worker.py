"""A worker process: it runs the Nipype nodes that arrive on standard input, and answers on standard output."""

import gc
import io
import os
import pickle
import signal
import sys
import threading
import time
import traceback

from bids_sift.execution.startup import compile_while_idle, import_quickly


def _exit_with(parent: int) -> None:
    """Even a parent that was killed outright leaves no worker behind."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def main(parent: int, verbosity: int, preload: str) -> None:
    """Serve until the input ends. ``preload`` is imported at once, while the parent is still busy planning."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    import_quickly(preload)
    from bids_sift.execution.messages import set_up_logging

    set_up_logging(verbosity)
    requests = io.BufferedReader(io.FileIO(0))
    failure = None
    while True:
        try:
            pickle.dump(failure, answers)  # the first time, this says that the worker is ready
            answers.flush()
        except BrokenPipeError:  # the parent was interrupted while it started this worker
            os._exit(1)
        gc.collect(1)  # what the last node left
        compile_while_idle(requests)
        if not requests.peek(1):
            return
        failure = None
        try:
            pickle.load(requests).run()
        except Exception:
            failure = traceback.format_exc()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
