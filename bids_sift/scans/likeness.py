"""The likeness of a prepared scan."""

from dataclasses import replace

from bids_sift.registration.alignment import align
from bids_sift.registration.mni import mni_atlas
from bids_sift.scans.head_image import head_image
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import IDENTITY_ONLY, ScanSettings
from bids_sift.similarity.edges.likeness import Likeness, make_likeness


def likeness_of(prepared: PreparedScan, suffix: str, settings: ScanSettings) -> Likeness | None:
    """None if the settings want none, or if the scan does not align to the MNI template, whatever the atlas is."""
    if settings.keypoints_only:
        return None
    if settings.atlas is not None:
        brain = prepared.volume if prepared.mask is None else prepared.volume.masked(prepared.mask)
        prepared = replace(prepared, alignment=align(prepared.keypoints, brain, mni_atlas(settings.orientation)))
    if not prepared.alignment.aligned:
        return None
    head = None if (prepared.recognised or suffix) in IDENTITY_ONLY else head_image(prepared)
    return make_likeness(prepared.volume, prepared.mask, prepared.alignment.matrix, head)
