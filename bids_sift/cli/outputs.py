"""The single files that ``extract`` and ``register`` write. Each replaces only an earlier one of its kind."""

import gzip
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bids_sift.errors import BadDataError, UsageError
from bids_sift.keypoints.npz import read_npz
from bids_sift.permissions import readers_of
from bids_sift.store.ownership import TRANSFORM_TEXT, begins_as

_KEY_TEXT = r"# featExtract 1.1\n# Extraction Voxel Resolution \(ijk\) : 0 0 0\n"
_SIGNED = r"(?s).{0,200}bids_sift"  # in a picture's comment, or in an image's description


def _is_ours(path: Path, kind: str) -> bool:
    if kind == "transform":
        return begins_as(path, TRANSFORM_TEXT)
    with suppress(BadDataError, OSError, EOFError):
        if path.suffix.lower() == ".npz":
            return read_npz(path) is not None
        if path.suffix.lower() == ".gz":
            with gzip.open(path) as stream:
                return b"bids_sift" in stream.read(348)
        return begins_as(path, _KEY_TEXT if kind == "keypoint file" else _SIGNED)
    return False


def require_free(path: Path | None, kind: str) -> None:
    """Refuse to replace any file but a ``transform``, ``keypoint file``, ``image`` or ``picture`` of this program's."""
    if path and os.path.lexists(path) and not path.is_dir() and not _is_ours(path, kind):
        raise UsageError(f"{path}: exists, and is no {kind} that bids_sift wrote; choose another name, or remove it")


def narrow_to_inputs(outputs: Iterable[Path | None], inputs: list[Path | None]) -> None:
    """Let nobody read these outputs who cannot read the inputs."""
    for path in filter(None, outputs):
        readers_of(inputs, path).narrow(path)
