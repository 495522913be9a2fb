"""Why an image is not judged. Each reason is worded here, and says whether an all-clear can stand beside it."""

import re
from dataclasses import dataclass, replace
from enum import Enum


class Bearing(Enum):
    """What an unchecked image means for the answer."""

    NOBODY = "it was recognised as a kind of image that shows no person"
    CHOSEN = "the user left it out"
    UNJUDGED = "it could show a person, so there is no all-clear"


@dataclass(frozen=True)
class Reason:
    """One of the constants below. ``code`` is stored and never changes; ``text`` follows the image's name."""

    code: str
    text: str

    def __str__(self) -> str:
        return self.text

    def about(self, *details: object) -> "Reason":
        """Fill in the blanks of the text."""
        return replace(self, text=self.text.format(*details))

    @property
    def bearing(self) -> Bearing:
        """What it means for the answer. A code of another release is taken for the worst."""
        return _BEARINGS.get(self.code, Bearing.UNJUDGED)

    @property
    def bars_all_clear(self) -> bool:
        """Whether the image could show a person, and was not left out on purpose."""
        return self.bearing is Bearing.UNJUDGED

    @property
    def cure(self) -> str:
        """What to do about it, as a sentence."""
        return _CURES.get(self.code, "Mend them, or leave them out with --exclude.")


_BEARINGS: dict[str, Bearing] = {}
_KNOWN: list[Reason] = []


def _reason(bearing: Bearing, code: str, text: str) -> Reason:
    _BEARINGS[code] = bearing
    _KNOWN.append(Reason(code, text))
    return _KNOWN[-1]


def stored_reason(text: str, code: str | None) -> Reason:
    """Read a reason back. Up to release 0.3.0 only its text was stored."""
    fits = (own.code for own in _KNOWN if re.fullmatch(".*".join(map(re.escape, own.text.split("{}"))), text))
    return Reason(code or next(fits, "unknown"), text)


_NOBODY, _CHOSEN, _UNJUDGED = Bearing

EXCLUDED = _reason(_CHOSEN, "excluded", "--exclude leaves it out")
NOT_SELECTED = _reason(_CHOSEN, "not_selected", "its modality was not selected; add --modalities all")
IGNORED = _reason(_CHOSEN, "ignored", ".bidsignore names it")
FILTERED = _reason(_CHOSEN, "filtered", "the filter file leaves it out")

# By its name in a BIDS dataset.
NOT_PROCESSED = _reason(_UNJUDGED, "not_processed", "the participant level has not processed it; run that level again")
OUTSIDE = _reason(_UNJUDGED, "outside", "lies outside the participants' folders")
NOT_NIFTI = _reason(_UNJUDGED, "not_nifti", "not a .nii or .nii.gz file; convert it to NIfTI")
WRONG_FOLDER = _reason(_UNJUDGED, "wrong_folder", "in the wrong folder: {} belongs in {}")
MISNAMED = _reason(_UNJUDGED, "misnamed", "misnamed: {} is not a BIDS suffix")
WARPED = _reason(_UNJUDGED, "warped", "warped to a template's space")
OTHER_KIND = _reason(_UNJUDGED, "other_kind", "a kind of image that is not compared ({})")
MICROSCOPY = _reason(_NOBODY, "microscopy", "microscopy, which shows no head")
OTHER_VERSION = _reason(_NOBODY, "other_version", "another version or an average of scans that are in the dataset")
DIFFUSION_MAP = _reason(_NOBODY, "diffusion_map", "a map derived from a diffusion series ({})")
PHASE = _reason(_NOBODY, "phase", "a phase, real or imaginary image, which shows no folds of the brain")
MASK_SUFFIX = _reason(_NOBODY, "mask_suffix", "a mask, not a scan")
SEGMENTATION = _reason(_NOBODY, "segmentation", "a segmentation, not a scan")
NOISE = _reason(_NOBODY, "noise", "a recording of noise, which shows no head")
FIELD_MAP = _reason(_NOBODY, "field_map", "a map of the scanner's fields, which shows no folds of the brain")
SPECTROSCOPY = _reason(_NOBODY, "spectroscopy", "spectroscopy, which shows no folds of the brain")

# By its name in a plain folder, or by its DICOM header.
MASK_NAME = _reason(_NOBODY, "mask_name", "is a mask or a label map, by its name")
LOCALISER_NAME = _reason(_NOBODY, "localiser_name", "is a localiser, by its name")
LOCALISER = _reason(_NOBODY, "localiser", "is a localiser")
OTHER_MODALITY = _reason(_UNJUDGED, "other_modality", "is no MRI, CT or PET image (modality {})")
NO_IMAGE = _reason(_NOBODY, "no_image", "is {} (modality {})")
RAW_DATA = _reason(_NOBODY, "raw_data", "holds raw data or spectra, and no image")
PHASE_SERIES = _reason(_NOBODY, "phase_series", "is a phase image")
SCANNER_MAP = _reason(_NOBODY, "scanner_map", "is a map that the scanner computed")
PROJECTION = _reason(_NOBODY, "projection", "is a projection")
SCREEN = _reason(_NOBODY, "screen", "is a picture of the screen")

# It cannot be read.
EMPTY_DATASET = _reason(_UNJUDGED, "empty_dataset", "is a BIDS dataset with no scan to check")
CLOSED_FOLDER = _reason(_UNJUDGED, "closed_folder", "is a folder that cannot be read ({})")
TOO_DEEP = _reason(_UNJUDGED, "too_deep", "lies over {} folders deep, which is the limit; give it as a PATH")
UNREAD_FORMAT = _reason(_UNJUDGED, "unread_format", "is in a format that is not read; unpack or convert it")
NO_HEADER = _reason(_UNJUDGED, "no_header", "has no header (.hdr) beside it")
POINTERS = _reason(_UNJUDGED, "pointers", "has pointers in place of files; {}")
ARCHIVE_POINTER = _reason(_UNJUDGED, "archive_pointer", "is a pointer, not an archive; {}")
IN_ARCHIVE = _reason(_UNJUDGED, "in_archive", "is in an archive, of which only DICOM and NIfTI are read; unpack it")
DAMAGED_ARCHIVE = _reason(_UNJUDGED, "damaged_archive", "is an archive that cannot be read to its end ({})")
DAMAGED_DICOM = _reason(_UNJUDGED, "damaged_dicom", "has files that cannot be read as DICOM ({})")
MIXED_SERIES = _reason(_UNJUDGED, "mixed_series", "mixes series that no UID tells apart; give each a folder of its own")
PICTURE_STACK = _reason(
    _UNJUDGED, "picture_stack", "may be slices of scans, in PNG, TIFF or the like ({} in all); stack them as NIfTI"
)
PICKLE = _reason(_UNJUDGED, "pickle", "may hold a scan, but is a pickle, which is never loaded; save it as .npy")
NOT_IN_PACK = _reason(_UNJUDGED, "not_in_pack", "is an image of that study which its pack lacks")

# By the arrays in it.
SEVERAL_ARRAYS = _reason(
    _UNJUDGED, "several_arrays", "has several arrays that could be the scan ({}); choose with --array"
)
SEALED_ARRAY = _reason(
    _UNJUDGED, "sealed_array", "has pickles, structs or links ({}), which are not read; save plain arrays"
)
MANY_VOLUMES = _reason(_UNJUDGED, "many_volumes", "is a batch or a series of volumes ({}); save each scan by itself")
NO_VOLUME = _reason(_UNJUDGED, "no_volume", "has no 3D array (the largest is {}); save each scan as one")
NO_PICTURE = _reason(_NOBODY, "no_picture", "has no array that is large enough for an image")

# By its content.
PHANTOM = _reason(_NOBODY, "phantom", "is a phantom, by its name, and shows no brain")
SAME_CHANNEL = _reason(_NOBODY, "same_channel", "has the very values of channel {}")
BLANK = _reason(_NOBODY, "blank", "is blank")
MASK = _reason(_NOBODY, "mask", "is a mask, not a scan")
LABEL_MAP = _reason(_NOBODY, "label_map", "is a mask or a label map")
COLOUR = _reason(_UNJUDGED, "colour", "is a picture in colour")
TOO_FEW_SLICES = _reason(_UNJUDGED, "too_few_slices", "has too few slices to compare ({})")
NO_HEAD = _reason(_UNJUDGED, "no_head", "no brain was found in it: it is no head, or shows too little of one")
NO_HEAD_IN_CT = _reason(_UNJUDGED, "no_head_in_ct", "no head was found in this CT scan")
NO_BRAIN_IN_PET = _reason(_UNJUDGED, "no_brain_in_pet", "no brain was found in this PET scan")
FOLDLESS_ANGIOGRAM = _reason(_UNJUDGED, "foldless_angiogram", "this angiogram shows no folds of the brain")
SPECT = _reason(_UNJUDGED, "spect", "SPECT shows no folds of the brain")

# It is in scans.tsv, and could have missed its own person.
FAILED = _reason(_UNJUDGED, "failed", "could not be read or processed")
TEMPLATE = _reason(_UNJUDGED, "template", "is a template or an average, or was smoothed until it looks like one")
UNALIGNED = _reason(_UNJUDGED, "unaligned", "did not align to the atlas")
COPIES_ONLY = _reason(_UNJUDGED, "copies_only", "shows no brain that could be placed, and was checked for copies only")
LOST_HEADER = _reason(_UNJUDGED, "lost_header", "has a lost or stale header, and shows too little with estimated sizes")
HEADERLESS_VOLUME = _reason(
    _UNJUDGED, "headerless_volume", "has a lost or stale header that no estimate mends, and was checked for copies only"
)
SLAB = _reason(_UNJUDGED, "slab", "covers too little of the brain")
LITTLE_ANATOMY = _reason(_UNJUDGED, "little_anatomy", "shows too little anatomy to be sure of a match")
NO_LIKENESS = _reason(_UNJUDGED, "no_likeness", "has only keypoints, which match few scans of its kind")
END_UNREAD = _reason(_UNJUDGED, "end_unread", "is a series whose end was not read")
END_UNCLEAR = _reason(_UNJUDGED, "end_unclear", "has a later part that is unlike its start, and shows too little")
UNDECIDED = _reason(_UNJUDGED, "undecided", "could be neither confirmed nor ruled out as the person of its id")

_CURES = {
    reason.code: cure
    for cure, group in {
        "Check the scans that they were made from, and leave these out with --exclude.": (TEMPLATE, WARPED),
        "Add a good scan of each of these people, or look at them and leave them out with --exclude.": (
            SLAB,
            LITTLE_ANATOMY,
            UNDECIDED,
        ),
        "Look at them and at their headers; leave out with --exclude those that show no head.": (
            UNALIGNED,
            NO_HEAD,
            NO_HEAD_IN_CT,
            NO_BRAIN_IN_PET,
        ),
        "Convert them to NIfTI volumes, or leave them out with --exclude.": (NOT_NIFTI, UNREAD_FORMAT, TOO_FEW_SLICES),
        "Name and place them as BIDS asks, or leave them out with --exclude.": (OUTSIDE, WRONG_FOLDER, MISNAMED),
        "Ask the pack's owner to mend or exclude them, and to export again.": (NOT_IN_PACK,),
        "Make sure from your records that nobody was scanned twice.": (COPIES_ONLY,),
        "Check the images from before they were resized, or restore their headers.": (LOST_HEADER,),
        "If they are heads, restore their headers; otherwise make sure from your records that nobody was scanned "
        "twice.": (HEADERLESS_VOLUME,),
        "Fetch their content.": (POINTERS, ARCHIVE_POINTER),
        "Run the participant level again.": (NOT_PROCESSED,),
        "Run again without --keypoints-only.": (NO_LIKENESS,),
        "Process them again without --no-whole-series.": (END_UNREAD,),
    }.items()
    for reason in group
}
