"""Scans given by their path, outside any dataset, as ``compare``, ``query`` and ``extract`` take them."""

from dataclasses import dataclass, replace
from pathlib import Path

from bids_sift.dataset.scan_names import MODALITIES, parse_name
from bids_sift.inference.cohort import Scan
from bids_sift.inference.verdicts import gather_evidence, judge
from bids_sift.keypoints.formats import is_keypoint_file, load_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.registration.alignment import Alignment, align
from bids_sift.scans.any_scan import prepare_any
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.preparation import PreparedScan, require_keypoints
from bids_sift.settings import ScanSettings
from bids_sift.similarity.verification import Evidence, verify


@dataclass(frozen=True, eq=False)
class LooseScan:
    """A scan's keypoints and what is known of it. Its contrast is empty if the file's name does not tell."""

    scan: Scan
    keypoints: Keypoints
    alignment: Alignment
    notes: tuple[str, ...] = ()


def contrast_of(path: Path) -> str:
    """The BIDS suffix in the name of an image or of a stored keypoint file, or an empty string."""
    name = parse_name(path.name)
    named = [word for word in (name.suffix, name.entities.get("desc")) if word in MODALITIES]
    return named[0] if named else "dwi" if not is_keypoint_file(path) and all(sibling_gradients(path)) else ""


def prepare_file(path: Path, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """Prepare an image, or a diffusion series with the gradient files beside it."""
    return prepare_any(path, contrast_of(path), settings, mask, *sibling_gradients(path))


def load_loose_scan(path: Path, settings: ScanSettings) -> LooseScan:
    """An image as the participant level would process it, or a keypoint file."""
    if is_keypoint_file(path):
        keypoints = load_keypoints(path)
        require_keypoints(keypoints, path)
        alignment = align(keypoints, None, load_atlas(settings.atlas, settings.orientation))
        contrast = contrast_of(path) if keypoints.layout == "hog" else "dwi"
        return LooseScan(Scan(path.name, contrast=contrast), keypoints, alignment)
    prepared = prepare_file(path, settings)
    alignment, voxel = prepared.alignment, float(prepared.volume.zooms.max())
    scan = Scan(
        path.name, "", None, contrast_of(path), alignment.aligned, alignment.coverage, voxel, None, prepared.digest
    )
    return LooseScan(scan, prepared.keypoints, alignment, prepared.notes)


def compare_scans(first: Keypoints, second: Keypoints, a: Scan, b: Scan) -> tuple[Evidence, str]:
    """The evidence and the verdict. Where a name does not tell the contrast, the keypoints do."""
    if a.contrast and b.contrast:
        evidence = gather_evidence(first, second, a, b)
        return evidence, judge(evidence, a, b)
    evidence = verify(first, second, either_polarity=True)
    # Two brains of one contrast always share some common anatomy with the signs equal.
    alike = not evidence.inverted and max(evidence.shared, evidence.mirror_shared) >= 0.01 * evidence.places
    return evidence, judge(evidence, replace(a, contrast=""), replace(b, contrast="" if alike else "other"))
