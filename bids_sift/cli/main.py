"""The entry point: choose the command, and turn errors into messages and exit codes."""

import argparse
import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from bids_sift.cli.parser import COMMANDS, app_parser, command_parser
from bids_sift.errors import BidsSiftError, OutputError, UsageError
from bids_sift.escapes import Terminal, for_terminal
from bids_sift.settings import LEVELS

_ENDINGS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]  # Windows lacks the second


def _parse(argv: list[str]) -> tuple[str, argparse.Namespace]:
    """A call that names a level is a BIDS App call, even if the dataset's folder has a command's name."""
    if argv and argv[0] in COMMANDS and ("--output" in argv or not set(argv[2:]) & set(LEVELS)):
        return argv[0], command_parser(argv[0]).parse(argv[1:])
    return "app", app_parser().parse(argv)


def _terminate(number: int, frame: object) -> NoReturn:
    for other in _ENDINGS:  # a closing terminal signals twice, which would cut the clearing away short
        signal.signal(other, signal.SIG_IGN)
    raise SystemExit(128 + number)


def _name_a_home() -> None:
    """pybids cannot be imported by a user whom the system does not know, unless some home is named."""
    try:
        Path.home()
    except RuntimeError:
        os.environ["HOME"] = f"{os.devnull}/home"  # it can never exist, so caches go elsewhere


def _early_workers(args: argparse.Namespace) -> list[Any]:
    """One worker, if a second processor lets it import while this process does. How many it takes is not known yet."""
    from bids_sift.execution.pool import Worker
    from bids_sift.execution.resources import Resources

    resources = Resources.within_allocation(args.nprocs, args.omp_nthreads, args.mem_gb)
    if args.use_plugin or resources.cpus < 2 or resources.mem_gb < 2:
        return []
    level = "scan" if "participant" in getattr(args, "analysis_level", LEVELS) else "group"
    return [Worker(resources.threads, args.verbose, f"bids_sift.interfaces.{level}")]


def _run(argv: list[str], is_own_process: bool) -> int:
    if sys.platform in ("win32", "cygwin") and not {"-h", "--help", "--version", "--bids-exec-spec"} & set(argv):
        raise UsageError(
            "bids_sift does not run on Windows itself. Install it in WSL, the Windows Subsystem for Linux "
            "(wsl --install), or use its Docker image."
        )
    command, arguments = _parse(argv)
    _name_a_home()
    from bids_sift.execution.messages import set_up_logging
    from bids_sift.execution.pool import import_quickly, keeping_workers
    from bids_sift.execution.resources import THREAD_VARIABLES

    set_up_logging(arguments.verbose)
    if "numpy" not in sys.modules:  # this process only plans, or does work that threads would not speed up
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    with keeping_workers() as spares:
        if is_own_process:
            spares += _early_workers(arguments) if command in ("app", "check") else []
            import_quickly(f"bids_sift.cli.{command}")
        return import_module(f"bids_sift.cli.{command}").run(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit code."""
    if argv is None:
        for number in _ENDINGS:  # so that workers and work folders are cleared away
            if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                signal.signal(number, _terminate)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with redirect_stdout(Terminal(sys.stdout)):
            return _run(list(sys.argv[1:] if argv is None else argv), is_own_process=argv is None)
    except BidsSiftError as error:
        print(for_terminal(f"error: {error}"), file=sys.stderr)
        return error.exit_code
    except OSError as error:
        print(for_terminal(f"error: {error}"), file=sys.stderr)
        return OutputError.exit_code
    except KeyboardInterrupt:
        print("Interrupted. What is finished is kept: run the same command again to go on.", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        if argv is None:
            gc.freeze()  # or Python would search every module's objects for garbage on its way out
