"""What kind of image a DICOM series holds, by its header. dcm2niix's own guess is missing for several makers."""

import re
from collections.abc import Sequence

from bids_sift import reasons
from bids_sift.intake.dicom_headers import Header
from bids_sift.reasons import Reason
from bids_sift.scans.voxels import MOST_CHANNELS

UNKNOWN = "image"
_BY_MODALITY = {"CT": "CT", "PT": "pet"}
_SCANS = ("MR", "OT", "", *_BY_MODALITY)
_NOT_SCANS = {
    "SR": "a report",
    "DOC": "a document",
    "SEG": "a segmentation",
    "RTSTRUCT": "a set of contours",
    "RTDOSE": "a map of doses",
    "PR": "a presentation state",
}
# Raw data and spectra: the standard's, Siemens's, and Philips's with its exam cards.
_NO_IMAGE_CLASSES = (
    *("1.2.840.10008.5.1.4.1.1.66", "1.2.840.10008.5.1.4.1.1.4.2", "1.3.12.2.1107.5.9.1"),
    *(f"1.3.46.670589.11.0.0.12.{number}" for number in (1, 2, 4)),
)
_LOCALISER = re.compile(
    r"(?i)locali[sz]er|scout|survey|topogram|(?<![a-z0-9])(3|three|tri)[-_ ]?(pl|plane|planar)(?![a-z])"
)
# Words of ImageType, by what they make of a series. DERIVED alone tells nothing: anonymisers set it on everything.
_BY_TYPE = {
    reasons.LOCALISER: {"LOCALIZER"},
    reasons.PHASE_SERIES: {"P", "PHASE", "PHASE MAP", "PHASE_MAP"},
    reasons.SCANNER_MAP: {"ADC", "EADC", "FA", "TENSOR", "TRACEW", "EXP", "RCBF", "CBF", "TTEST", "SUB"},
    reasons.PROJECTION: {"MIP", "MNIP", "MIP_SAG", "MIP_COR", "MIP_TRA", "PROJECTION IMAGE"},
    reasons.SCREEN: {"SCREEN SAVE", "CSA REPORT", "DOSE_INFO"},
}
_ANATOMICAL = {"FLAIR": r"flair|dark.?fluid", "T1w": r"(?<![a-z0-9])t1|mp.?rage", "T2w": r"(?<![a-z0-9])t2"}


def why_no_scan(header: Header, types: Sequence[set[str]]) -> Reason | None:
    """What a series is, if not a scan to check. ``types`` has the words of each ImageType among its files."""
    if (modality := header.text("Modality").upper()) not in _SCANS:
        known = _NOT_SCANS.get(modality)
        return reasons.NO_IMAGE.about(known, modality) if known else reasons.OTHER_MODALITY.about(modality[:16])
    kind = header.text("SOPClassUID")
    is_private = kind and not kind.startswith("1.2.840.10008.")
    if kind.startswith(_NO_IMAGE_CLASSES) or (is_private and not header.text("ImageType")):
        return reasons.RAW_DATA
    if _LOCALISER.search(header.text("SeriesDescription") or header.text("ProtocolName")):
        return reasons.LOCALISER
    kinds = [next((kind for kind, words in _BY_TYPE.items() if words & own), None) for own in types]
    return kinds[0] if all(kinds) else None


def contrast_of_series(header: Header, types: Sequence[set[str]], repeats: int, has_b_values: bool) -> str:
    """Return the BIDS suffix where the headers leave no doubt. ``epi`` is any other echo-planar or long series.

    Philips's classic files do not say that they are echo-planar, but each slice ``repeats``.
    """
    if modality := _BY_MODALITY.get(header.text("Modality").upper()):
        return modality
    words, description = set().union(*types), header.text("SeriesDescription").lower()
    names = " ".join([description, header.text("SequenceName"), header.text("PulseSequenceName")]).lower()
    is_planar = "EP" in header.text("ScanningSequence") or header.text("EchoPlanarPulseSequence") == "YES"
    is_series = is_planar or repeats > 1
    if "DIFFUSION" in words or has_b_values or (is_series and re.search("dti|dwi|diff|ep_b", names)):
        return "sbref" if "sbref" in description else "dwi"
    if "ASL" in words or (is_series and "asl" in names) or re.search("(pc|[^a-z]p|[^a-z])asl", f" {names}"):
        return "asl"
    if "FMRI" in words or (is_series and re.search("bold|fc?mri", names) and not re.search("field.?map", names)):
        return "sbref" if "sbref" in description else "bold"
    if is_planar or repeats > MOST_CHANNELS:
        return "epi"
    if re.search(r"fm2d|field.?map", names):
        return "magnitude"
    named = [contrast for contrast, pattern in _ANATOMICAL.items() if re.search(pattern, description)]
    is_plain = named in (["T1w"], ["T2w"], ["FLAIR"], ["FLAIR", "T2w"])
    return named[0] if is_plain and not re.search(r"map|star|\*|pd|mp2|swi|rho", description) else UNKNOWN
