"""What the interfaces share: a limit on threads, and errors that keep their exit code on the way back."""

import re
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, isdefined, traits

from bids_sift import errors
from bids_sift.threads import steady_threads

_TAG = re.compile(r"\[bids_sift (\w+)\] (.*)")


class JobInputs(BaseInterfaceInputSpec):
    """Inputs of every interface."""

    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads for deepbet, or for building an index")


class FileJob(SimpleInterface):
    """An interface whose ``_work`` writes its files in the node's folder, and returns its outputs."""

    def _work(self) -> dict[str, Any]:
        raise NotImplementedError

    def _given(self, name: str) -> Path | None:
        """Return the path of an optional input, if it is set."""
        return Path(value) if isdefined(value := getattr(self.inputs, name)) else None

    def _run_interface(self, runtime: Any) -> Any:
        with steady_threads(self.inputs.num_threads):
            outputs = self._work()
        self._results = {name: str(value) if isinstance(value, Path) else value for name, value in outputs.items()}
        return runtime


class Job(FileJob):
    """An interface of the two levels, which writes in the output folder."""

    _always_run = True  # what is finished is known from the output folder, not from Nipype's hashes

    def _run_interface(self, runtime: Any) -> Any:
        try:
            return super()._run_interface(runtime)
        except errors.BidsSiftError as error:
            # Nipype passes on only the text of a traceback.
            kind = next(base for base in type(error).__mro__ if base.__module__ == errors.__name__)
            raise RuntimeError(f"[bids_sift {kind.__name__}] {' '.join(str(error).splitlines())}") from None


def recover_error(traceback: str, doing: str) -> errors.BidsSiftError:
    """The error that a node's traceback stands for."""
    for kind, message in _TAG.findall(traceback):
        if hasattr(errors, kind):
            return getattr(errors, kind)(message)
    if re.search("No space left on device|Disk quota exceeded|File too large", traceback):
        return errors.OutputError(f"the disk of the work folder filled up while {doing}; free some space and run again")
    return errors.BidsSiftError(f"failed while {doing}:\n{traceback}")
