"""Studies put together from the real scans, with mistakes planted in them."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from bids_sift.files import write_json
from bids_sift.store.stored_scans import StoredScan, read_stored_scan, sidecars

#: The datasets in which people have several scans.
WITH_SIBLINGS = ("protocols", "tumours", "epi", "contrasts", "oasis", "diffusion")
#: Scans to file under strangers of ixi: the new name, the scan, and its owner with their T1w.
MISFILED = (
    ("anat/{}_FLAIR", "protocols/sub-03/ses-1/anat/*_FLAIR", "sub-ownerA", "protocols/sub-03/ses-2/anat/*_T1w"),
    ("dwi/{}_dwi", "epi/sub-01/ses-HFS/dwi/*_dwi", "sub-ownerB", "epi/sub-01/ses-HFDL/anat/*_T1w"),
    ("func/{}_task-rest_bold", "epi/sub-02/ses-2/func/*_bold", "sub-ownerC", "epi/sub-02/ses-1/anat/*_T1w"),
)


def stored_scans_of(out_dir: Path) -> list[StoredScan]:
    """What the participant level stored, by name."""
    stored_scans = [read_stored_scan(path, folder) for folder in out_dir.glob("sub-*/") for path in sidecars(folder)]
    return sorted(stored_scans, key=lambda stored: stored.scan.name)


def real_scan(data: Path, pattern: str) -> Path:
    """The one image that a pattern without extension matches."""
    (path,) = data.glob(f"{pattern}.nii.gz")
    return path


def link_scans(bids_dir: Path, scans: Mapping[str, Path]) -> Path:
    """File images, with their gradient files, under relative paths without extension."""
    write_json(bids_dir / "dataset_description.json", {"Name": bids_dir.name, "BIDSVersion": "1.10.0"})
    for name, image in scans.items():
        (bids_dir / name).parent.mkdir(parents=True, exist_ok=True)
        (bids_dir / f"{name}.nii.gz").symlink_to(image.absolute())
        for ending in (".bval", ".bvec"):
            if (beside := image.with_name(image.name.replace(".nii.gz", ending))).exists():
                shutil.copy(beside, bids_dir / f"{name}{ending}")
    return bids_dir


def misfile_in_ixi(data: Path, bids_dir: Path) -> dict[str, str]:
    """Make ixi with the ``MISFILED`` scans and their owners added, and return the owner of each by its name."""
    heads = sorted(data.glob("ixi/sub-*/anat/*_T1w.nii.gz"))
    scans, owners = {str(path.relative_to(data / "ixi")).removesuffix(".nii.gz"): path for path in heads}, {}
    for head, (name, scan, owner, own) in zip(heads[::30], MISFILED, strict=True):
        stranger = head.parts[-3]
        scans[f"{stranger}/{name.format(stranger)}"] = real_scan(data, scan)
        scans[f"{owner}/anat/{owner}_T1w"] = real_scan(data, own)
        owners[Path(name.format(stranger)).name] = owner
    link_scans(bids_dir, scans)
    return owners
