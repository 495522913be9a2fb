"""What the interfaces share: a limit on threads, and errors that keep their exit code on the way back."""

import re
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, traits

from bids_sift import errors
from bids_sift.threads import steady_threads

_TAG = re.compile(r"\[bids_sift (\w+)\] (.*)")


class JobInputs(BaseInterfaceInputSpec):
    """Inputs of every interface."""

    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads for deepbet")


class Job(SimpleInterface):
    """An interface whose work is a plain function of the package, called by ``_work``."""

    _always_run = True  # what is finished is known from the output folder, not from Nipype's hashes

    def _work(self) -> dict[str, Any]:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        try:
            with steady_threads(self.inputs.num_threads):
                self._results.update(self._work())
        except errors.BidsSiftError as error:
            # Nipype passes on only the text of a traceback.
            kind = next(base for base in type(error).__mro__ if base.__module__ == errors.__name__)
            raise RuntimeError(f"[bids_sift {kind.__name__}] {' '.join(str(error).splitlines())}") from None
        return runtime


def recover_error(traceback: str, doing: str) -> errors.BidsSiftError:
    """The error that a node's traceback stands for."""
    for kind, message in _TAG.findall(traceback):
        if hasattr(errors, kind):
            return getattr(errors, kind)(message)
    if re.search("No space left on device|Disk quota exceeded|File too large", traceback):
        return errors.OutputError(f"the disk of the work folder filled up while {doing}; free some space and run again")
    return errors.BidsSiftError(f"failed while {doing}:\n{traceback}")
