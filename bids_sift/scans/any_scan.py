"""The way to prepare each kind of scan."""

from pathlib import Path

from bids_sift.scans.preparation import PreparedScan, prepare
from bids_sift.settings import ScanSettings


def prepare_any(
    path: Path,
    suffix: str,
    settings: ScanSettings,
    mask: Path | None = None,
    bval: Path | None = None,
    bvec: Path | None = None,
) -> PreparedScan:
    """Prepare an image as its BIDS suffix calls for. The suffix is empty if the name does not tell."""
    if suffix == "dwi":
        from bids_sift.scans.diffusion import prepare_diffusion

        return prepare_diffusion(path, settings, bval, bvec, mask)
    return prepare(path, settings, mask)
