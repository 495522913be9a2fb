"""Which reason applies to an image of a BIDS dataset that is not checked."""

from dataclasses import dataclass

from bids_sift import reasons
from bids_sift.dataset import scan_checks as checks
from bids_sift.dataset.scan_names import FOLDERS, MODALITIES
from bids_sift.dataset.scan_tree import Entry
from bids_sift.dataset.schema import suffix_title
from bids_sift.reasons import Reason

_BY_SUFFIX = {
    **dict.fromkeys(("defacemask", "mask"), reasons.MASK_SUFFIX),
    **dict.fromkeys(("dseg", "probseg"), reasons.SEGMENTATION),
    **dict.fromkeys(("phase", "phase1", "phase2", "phasediff"), reasons.PHASE),
    "noRF": reasons.NOISE,
}
_BY_DATATYPE = {"fmap": reasons.FIELD_MAP, "mrs": reasons.SPECTROSCOPY, "micr": reasons.MICROSCOPY}


@dataclass(frozen=True)
class PassedOver:
    """An image that was found and is no ``Source``, with its path in the dataset and the reason.

    ``participant`` is the folder's name, and empty for an image outside the participants' folders.
    """

    participant: str
    session: str | None
    path: str
    reason: Reason
    suffix: str = ""


def _no_person(image: Entry) -> Reason | None:
    """Tell by its name whether an image is of a kind that shows nobody."""
    suffix, folder = image.name.suffix, image.folders[-1].lower() if image.folders else ""
    if checks.is_diffusion_map(image):
        return reasons.DIFFUSION_MAP.about(suffix)
    if suffix in MODALITIES:
        return reasons.PHASE if checks.is_phase(image) else None
    by_folder = _BY_DATATYPE.get(folder if folder == "micr" else image.datatype)
    return _BY_SUFFIX.get(suffix) or by_folder


def _fault(image: Entry, is_version: bool) -> Reason:
    """Say what keeps a scan from being taken, whatever is selected."""
    suffix = image.name.suffix
    if image.obstacle:
        return reasons.CLOSED_FOLDER.about(image.obstacle)
    if not image.is_image:
        return reasons.NOT_NIFTI
    if suffix not in MODALITIES:
        return reasons.OTHER_KIND.about(title) if (title := suffix_title(suffix)) else reasons.MISNAMED.about(suffix)
    if checks.is_misfiled(image):
        return reasons.WRONG_FOLDER.about(suffix, " or ".join(FOLDERS[suffix]))
    return reasons.WARPED if checks.is_warped(image) and not is_version else reasons.OTHER_VERSION


def why_not_taken(image: Entry, left_out: Reason | None, is_version: bool) -> Reason:
    """Give the reason for an image that no source stands for.

    ``left_out`` says how the user left it out, if they did, and ``is_version`` whether its acquisition has a source.
    """
    if left_out == reasons.IGNORED:
        return reasons.IGNORED
    return _no_person(image) or left_out or _fault(image, is_version)
