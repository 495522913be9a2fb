"""Which reason applies to an image of a BIDS dataset that is not checked."""

from collections.abc import Collection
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
    "angio": reasons.ANGIOGRAM,
}
_BY_DATATYPE = {"fmap": reasons.FIELD_MAP, "mrs": reasons.SPECTROSCOPY}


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


def _by_kind(image: Entry) -> Reason | None:
    """What rules an image out whatever is selected."""
    suffix = image.name.suffix
    if not image.is_image:
        return reasons.NOT_NIFTI
    if checks.is_diffusion_map(image):
        return reasons.DIFFUSION_MAP.about(suffix)
    if suffix in MODALITIES:
        if checks.is_phase(image):
            return reasons.PHASE
        if checks.is_misfiled(image):
            return reasons.WRONG_FOLDER.about(suffix, " or ".join(FOLDERS[suffix]))
        return reasons.WARPED if checks.is_warped(image) else None
    if reason := _BY_SUFFIX.get(suffix) or _BY_DATATYPE.get(image.datatype):
        return reason
    return reasons.OTHER_KIND.about(title) if (title := suffix_title(suffix)) else reasons.MISNAMED.about(suffix)


def why_not_taken(image: Entry, modalities: Collection[str], ignored: bool, filtered: bool) -> Reason:
    """The reason for an image that no source stands for. What no option can change is named first."""
    suffix = image.name.suffix
    if ignored:
        return reasons.IGNORED
    if reason := _by_kind(image):
        return reason
    if filtered:
        return reasons.FILTERED
    if suffix in _BY_SUFFIX and suffix not in modalities:
        return _BY_SUFFIX[suffix]
    return reasons.OTHER_VERSION
