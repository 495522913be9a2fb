"""Why an image of the dataset is not checked, in words for its user."""

from collections.abc import Collection
from dataclasses import dataclass

from bids_sift.dataset import scan_checks as checks
from bids_sift.dataset.scan_names import FOLDERS, MODALITIES
from bids_sift.dataset.scan_tree import Entry
from bids_sift.dataset.schema import suffix_title

NOT_SELECTED = "its modality was not selected; add --modalities all"
OUTSIDE = "lies outside the participants' folders"
_PHASE = "a phase, real or imaginary image, which shows no folds of the brain"
_BY_SUFFIX = {
    **dict.fromkeys(("defacemask", "mask"), "a mask, not a scan"),
    **dict.fromkeys(("dseg", "probseg"), "a segmentation, not a scan"),
    **dict.fromkeys(("phase", "phase1", "phase2", "phasediff"), _PHASE),
    "noRF": "a recording of noise, which shows no head",
    "angio": "an angiogram, which shows vessels and not the folds of the brain",
}
_BY_DATATYPE = {
    "fmap": "a map of the scanner's fields, which shows no folds of the brain",
    "mrs": "spectroscopy, which shows no folds of the brain",
}


@dataclass(frozen=True)
class PassedOver:
    """An image that was found and is no ``Source``, with its path in the dataset and the reason in plain words.

    ``participant`` is the folder's name, and empty for an image outside the participants' folders.
    """

    participant: str
    session: str | None
    path: str
    reason: str
    suffix: str = ""


def _by_kind(image: Entry) -> str | None:
    """What rules an image out whatever is selected."""
    suffix = image.name.suffix
    if not image.is_image:
        return "not a .nii or .nii.gz file; convert it to NIfTI"
    if checks.is_diffusion_map(image):
        return f"a map derived from a diffusion series ({suffix})"
    if suffix in MODALITIES:
        if checks.is_phase(image):
            return _PHASE
        if checks.is_misfiled(image):
            return f"in the wrong folder: {suffix} belongs in {' or '.join(FOLDERS[suffix])}"
        return "warped to a template's space" if checks.is_warped(image) else None
    if reason := _BY_SUFFIX.get(suffix) or _BY_DATATYPE.get(image.datatype):
        return reason
    if title := suffix_title(suffix):
        return f"a kind of image that is not compared ({title})"
    return f"misnamed: {suffix} is not a BIDS suffix"


def why_not_taken(image: Entry, modalities: Collection[str], ignored: bool, filtered: bool) -> str:
    """The reason for an image that no source stands for. What no option can change is named first."""
    suffix = image.name.suffix
    if ignored:
        return ".bidsignore names it"
    if reason := _by_kind(image):
        return reason
    if filtered:
        return "the filter file leaves it out"
    if suffix in _BY_SUFFIX and suffix not in modalities:
        return _BY_SUFFIX[suffix]
    return "another version or an average of scans that are in the dataset"
