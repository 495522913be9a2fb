"""Which files are images, and what their names and headers say of them."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from bids_sift import reasons
from bids_sift.dataset.scan_names import MODALITIES
from bids_sift.errors import BidsSiftError
from bids_sift.intake.dicom_kinds import UNKNOWN
from bids_sift.reasons import Reason
from bids_sift.scans import itk_formats
from bids_sift.scans.array_formats import is_array_file
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.images import other_half, reading
from bids_sift.scans.voxels import MOST_CHANNELS
from bids_sift.settings import ECHO_PLANAR, MAGNITUDES

_EXTENSION = re.compile(r"(?i)\.((nii|hdr|img|mnc)(\.gz|\.bz2)?|mgz|mgh|nrrd|nhdr|mha|mhd|npy|npz|h5|hdf5|mat)$")
#: A file of BraTS: its case, its visit if the name has one, and its channel.
BRATS = re.compile(
    r"(?i)(?P<id>brats.*?\d)"
    r"([-_](?P<session>(?<=-)\d{3}|(?<=\d{4}-)\d|(?<=reg_\d{3}_)\d\d)((?<=_\d\d)_\d{4})?)?"  # BraTS-Reg adds the days
    r"[-_](?P<channel>t1(n|c|ce|gd)?|t2[wf]?|flair|seg)"
)
_CHANNELS = {"t2": "T2w", "t2w": "T2w", "t2f": "FLAIR", "flair": "FLAIR", "t1": "T1w", "t1n": "T1w"}
_MASK_NAME = re.compile(r"(?i)(^|[-_. ])(d?seg|probseg|segmentation|labels?|(brain|deface|lesion)?mask)$")
# FreeSurfer's brainmask is the stripped scan, also once it is converted, and image_and_label.npz has both.
_MORE_THAN_A_MASK = re.compile(r"(?i)brainmask\.[^/]*$|\.(npz|h5|hdf5|mat)$")
_LOCALISER_NAME = re.compile(r"(?i)locali[sz]er|(^|[-_. ]|head)scout")
_FINEST_EPI_MM = 1.7
MOST_CONTRASTS = 16  # in a file of fine voxels; with more volumes, it is a series in time


def stem_of(name: str) -> str | None:
    """A file's name without its extension, if that is one of an image."""
    found = _EXTENSION.search(name)
    return name[: found.start()] if found else None


def companions(path: Path) -> tuple[Path, ...]:
    """The file that has the values, where ``path`` is only their header."""
    stem = stem_of(path.name) or ""
    extension = path.name[len(stem) :]
    if extension.lower().startswith(".hdr"):
        return (other_half(path),)
    if extension.lower() in (".nhdr", ".mhd"):
        return tuple(filter(None, [itk_formats.detached_data(path)]))
    return ()


def why_not_by_name(source: str) -> Reason | None:
    """What a file is, if its name or nnU-Net's folder says that it is no scan."""
    folder, _, name = source.rpartition("/")
    stem = stem_of(name) or ""
    is_mask = _MASK_NAME.search(stem) and not _MORE_THAN_A_MASK.search(source)
    if is_mask or folder.rpartition("/")[2] in ("labelsTr", "labelsTs"):
        return reasons.MASK_NAME
    return reasons.LOCALISER_NAME if _LOCALISER_NAME.search(stem) else None


def named_contrast(text: str) -> str | None:
    """The BIDS spelling of a suffix in any letter case."""
    return next((suffix for suffix in MODALITIES if suffix.lower() == text.lower()), None)


def _is_echo_planar(path: Path) -> bool:
    """Whether a file is a long series, or a short one of coarse voxels. Otherwise its volumes are contrasts."""
    with suppress(BidsSiftError), reading(path) as image:
        volumes, zooms = np.prod(image.shape[3:]), image.header.get_zooms()[:3]
        return bool(volumes > MOST_CONTRASTS or (volumes > 1 and min(zooms) >= _FINEST_EPI_MM))
    return False


def most_channels(name: str, suffix: str) -> int:
    """Return up to how many volumes of a file are scans of their own. With more, it is one series."""
    if suffix == "epi" and "_epi." not in name.lower():  # only its coarse voxels or its length say so
        return MOST_CHANNELS
    return 1 if suffix in (*ECHO_PLANAR, *MAGNITUDES, "pet") else MOST_CONTRASTS


def contrast_of_name(name: str) -> str | None:
    """Return the BIDS suffix in a file's name. A bare t1 counts only in BraTS; elsewhere it may be a time point."""
    stem = stem_of(name) or ""
    if found := BRATS.fullmatch(stem):
        return _CHANNELS.get(found["channel"].lower(), UNKNOWN)
    named = named_contrast(re.split(r"[-_. ]", stem)[-1])
    return None if named == "PD" else named  # which is also Parkinson's disease


def contrast_of_file(path: Path) -> str:
    """Return a BIDS suffix, or ``image``."""
    if all(sibling_gradients(path)):
        return "dwi"
    return contrast_of_name(path.name) or ("epi" if not is_array_file(path) and _is_echo_planar(path) else UNKNOWN)
