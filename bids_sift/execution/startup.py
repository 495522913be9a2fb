"""Shorter starts for the processes that are this program's alone. A caller's own interpreter is left as it is."""

import gc
import select
import sys
from importlib import import_module
from typing import IO

from bids_sift.turns import compile_ahead

# Python looks for garbage after every 700 new objects, and the libraries' imports make a million that all stay.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def import_quickly(name: str) -> None:
    """Import a module, and exempt all that it brings from the garbage collector's searches from then on."""
    gc.disable()
    # nibabel imports pydicom, and with it requests, if it is installed. Only DICOM header extensions need it.
    hidden = "pydicom" not in sys.modules
    if hidden:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
    try:
        import_module(name)
    finally:
        if hidden:
            del sys.modules["pydicom"]
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def compile_while_idle(requests: IO[bytes]) -> None:
    """Until there is something to read, compile the kernels that an installation's first run has yet to need."""
    while not select.select([requests], [], [], 0)[0] and compile_ahead():
        pass
