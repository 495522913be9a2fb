"""The versions of what makes the stored results, and the migrations of sidecars that earlier releases wrote.

A stored result is used again while its input and the version of what made it are the same. To make a change reach
old output folders, change one thing here:

- Scans are read, aligned, masked or recognised differently: add a test to ``_PREPARATIONS``.
- Two scans give other ``Evidence``: add a test to ``_COMPARISONS``. Verdicts are not stored, and need nothing.
- Old and new keypoints must not be compared: raise ``KEYPOINTS``, which describes every scan again.
- Sidecars get a field: give its value for older ones in a step of ``_MIGRATIONS``.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.errors import BadDataError
from bids_sift.files import digest, read_json
from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.kinds import is_unnamed
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.scans.any_scan import STACKED
from bids_sift.scans.images import NO_ORIENTATION
from bids_sift.scans.lost_headers import has_shape_of_head
from bids_sift.scans.volumes import is_placed_in_doubt
from bids_sift.settings import ECHO_PLANAR, MAGNITUDES

Sidecar = dict[str, Any]
KEYPOINTS = 1
_LIKE_THE_TEMPLATE = 0.8  # correlation; 151 of 156 real T1w scans stay below it
_SURE = 0.55  # correlation; fits that were off had less
_OFF_CENTRE_MM = 10.0  # under the identity, a brain lies at least so far from the origin along every axis


def _may_be_template_or_mixed(sidecar: Sidecar) -> bool:
    return sidecar["Modality"] in ECHO_PLANAR or (sidecar["Alignment"]["Correlation"] or 0) >= _LIKE_THE_TEMPLATE


def _may_have_unseen_volumes(sidecar: Sidecar) -> bool:
    is_unclear = any(note.startswith("The end of this series is unlike") for note in sidecar["Notes"])
    return is_unclear or sidecar["Modality"] in (*STACKED, *MAGNITUDES, "epi", "sbref", "m0scan")


def _is_slab(sidecar: Sidecar) -> bool:
    return is_placed_in_doubt(True, sidecar["Alignment"]["Coverage"], sidecar["Modality"])


def _may_fit_otherwise(sidecar: Sidecar) -> bool:
    """Pick out doubtful fits, templates, brains of odd shapes and sizes, and what may have the identity affine."""
    alignment = sidecar["Alignment"]
    if sidecar["Template"] or (alignment["Correlation"] or 1) * (alignment["Coverage"] or 1) ** 0.25 < _SURE:
        return True
    to_atlas = np.array(alignment["Matrix"], float).reshape(4, 4)
    at_corner = np.abs(np.linalg.inv(to_atlas)[:3, 3]).min() > _OFF_CENTRE_MM
    unset = any(note.startswith(NO_ORIENTATION) for note in sidecar["Notes"])
    return not has_shape_of_head(to_atlas) or (sidecar["VoxelSize"] == [1, 1, 1] and (at_corner or unset))


def _is_doubtful(scan: Scan) -> bool:
    is_poor = scan.anatomy is not None and scan.anatomy < LIMITS.min_anatomy
    return is_unnamed(scan) or scan.misnamed or scan.headerless or is_poor


#: From version 2 on: whether that preparation could change an aligned scan, given its sidecar from an earlier one.
_PREPARATIONS: tuple[Callable[[Sidecar], bool], ...] = (
    _may_be_template_or_mixed,  # 2: templates are recognised, and the end of a series is looked at
    _may_have_unseen_volumes,  # 3: each of a few volumes in one file is looked at
    _is_slab,  # 4: slabs, and whatever shows no brain, are described as volumes
    _may_fit_otherwise,  # 5: hard heads get a second try, lost headers are estimated, warped scans are people
)
#: From version 2 on: whether that way of comparing could change the evidence on two scans.
_COMPARISONS: tuple[Callable[[Scan, Scan], bool], ...] = (
    lambda a, b: bool({a.contrast, b.contrast} & {"asl", "m0scan"}),  # 2: perfusion is compared on equal terms
    lambda a, b: _is_doubtful(a) or _is_doubtful(b),  # 3: contrast by edges, and a look at the folds
)
PREPARATION = len(_PREPARATIONS) + 1


def key(version: int, *inputs: Any) -> str:
    """Name a stored result by the version of what made it, and by all that it was made from."""
    return digest([version, *inputs])


def evidence_version(a: Scan, b: Scan) -> int:
    """Return the last version that changed how these two scans are compared, so that other pairs keep their keys."""
    return max((version for version, changes in enumerate(_COMPARISONS, 2) if changes(a, b)), default=1)


def needs_newer_preparation(sidecar: Sidecar) -> bool:
    """Tell whether a later preparation could change a scan. Any might help one that had no brain or did not align."""
    later = _PREPARATIONS[sidecar["Preparation"] - 1 :]
    return any("Error" in sidecar or not sidecar["Alignment"]["Aligned"] or changes(sidecar) for changes in later)


def _from_format_1(sidecar: Sidecar) -> Sidecar:
    """Name what releases up to 0.3.0 left unsaid. Under ``check`` they cited a dataset that they never defined."""
    sidecar = sidecar | {"Sources": [uri.removeprefix("bids:input:") for uri in sidecar["Sources"]]}
    if "Error" in sidecar:
        return {"Preparation": 2} | sidecar
    return {
        "Preparation": 2 if "Template" in sidecar else 1,
        "Described": "fa" if sidecar["Modality"] == "dwi" else "image",
        "Recognised": "",
        "Misnamed": False,
        "ChangesPerson": None,
        "Template": False,
        "TensorsTried": False,
        "CopyDigests": [],
    } | sidecar


#: Each step takes a sidecar to the next format.
_MIGRATIONS: tuple[Callable[[Sidecar], Sidecar], ...] = (_from_format_1,)
SIDECAR_FORMAT = len(_MIGRATIONS) + 1


class LaterFormatError(BadDataError):
    """A sidecar that only a later release can read."""


def read_sidecar(path: Path) -> Sidecar:
    """Read a sidecar of this or any earlier release, in today's format."""
    sidecar = read_json(path)
    if (version := int(sidecar["FormatVersion"])) > SIDECAR_FORMAT:
        raise LaterFormatError(f"{path}: has format version {version}, from a later release; upgrade bids_sift")
    for step in _MIGRATIONS[version - 1 :]:
        sidecar = step(sidecar)
    return sidecar | {"FormatVersion": SIDECAR_FORMAT}
