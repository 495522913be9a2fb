"""What is known of a scan, as the fields of its sidecar and as the ``Scan`` that inference takes.

A scan that is never stored goes the same way, so a new fact needs one line in each function here.
"""

from typing import Any

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.templates import is_template, template_notes
from bids_sift.registration.solvers import scale_of
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import ECHO_PLANAR
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.store.records import recorded_of
from bids_sift.store.stand_ins import is_untried, stale_image


def rounded(values: Any) -> Any:
    """Turn a number or an array into what JSON can hold, to six places."""
    return None if values is None else (np.round(np.asarray(values, float), 6) + 0.0).tolist()


def optional(kind: type, value: Any) -> Any:
    """Convert a stored value that may be null."""
    return None if value is None else kind(value)


def image_facts(prepared: PreparedScan, likeness: Likeness | None) -> dict[str, Any]:
    """Return the fields of a sidecar that the image alone decides."""
    alignment = prepared.alignment
    return {
        "ImageDigest": prepared.digest,
        "CopyDigests": list(prepared.copy_digests),
        "VoxelSize": rounded(prepared.volume.zooms),
        "Keypoints": len(prepared.keypoints),
        "Places": prepared.keypoints.n_places,
        "Described": prepared.described,
        "Recognised": prepared.recognised,
        "Misnamed": prepared.misnamed,
        "ChangesPerson": prepared.changes_person,
        "EndUnclear": prepared.end_unclear,
        "Template": is_template(likeness),
        "Mask": prepared.mask_source,
        "Alignment": {
            "Aligned": bool(alignment.aligned),
            "Inliers": alignment.inliers,
            "Correlation": rounded(alignment.correlation),
            "Coverage": rounded(alignment.coverage),
            "Matrix": rounded(alignment.matrix if alignment.aligned else None),
        },
        "Notes": [*prepared.notes, *template_notes(likeness)],
    }


def has_unread_end(fields: dict[str, Any]) -> bool:
    """Tell whether a sidecar is that of a series whose end was not read."""
    is_series = fields["Modality"] in ECHO_PLANAR or "EndUnclear" in fields  # older sidecars have null for any scan
    return is_series and "Error" not in fields and fields["ChangesPerson"] is None


def scan_of(fields: dict[str, Any], prefix: str = "") -> Scan:
    """Make the ``Scan`` of a sidecar's fields. ``prefix`` is that of a pooled dataset."""
    contrast = str(fields.get("Recognised") or fields["Modality"])
    who = prefix + fields["Scan"], prefix + fields["Participant"], optional(str, fields["Session"]), contrast
    series, channel = str(fields.get("Series", "")), int(fields.get("Channel", 0))
    if "Error" in fields:
        return Scan(*who, aligned=False, anonymous=fields.get("GivenId") == "", series=series, channel=channel)
    alignment = fields["Alignment"]
    return Scan(
        *who,
        aligned=bool(alignment["Aligned"]),
        coverage=optional(float, alignment["Coverage"]),
        voxel_mm=float(max(fields["VoxelSize"])),
        size=1 / scale_of(np.array(alignment["Matrix"], float).reshape(4, 4)) if alignment["Aligned"] else None,
        digest=str(fields["ImageDigest"]),
        copy_digests=tuple(map(str, fields["CopyDigests"])),
        anatomy=optional(float, (fields.get("Likeness") or {}).get("Anatomy")),
        scanner=optional(str, fields.get("Scanner")),
        described=str(fields["Described"]),
        misnamed=bool(fields["Misnamed"]),
        template=bool(fields["Template"]),
        derived=str(fields.get("Derived", "")),
        changes_person=bool(fields["ChangesPerson"]),
        end="unread" if has_unread_end(fields) else "unclear" if fields.get("EndUnclear") else "",
        channel=channel,
        plain_name=prefix + fields["PlainName"] if "PlainName" in fields else "",
        stale=stale_image(fields),
        untried=is_untried(fields),
        found_in=prefix + fields["FoundIn"] if "FoundIn" in fields else "",
        anonymous=fields.get("GivenId") == "",
        series=series,
        recorded=recorded_of(fields.get("Records", {})),
    )
