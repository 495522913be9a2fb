"""Scans given by their path, outside any dataset, as ``compare``, ``query`` and ``extract`` take them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from bids_sift.dataset.scan_names import MODALITIES, parse_name
from bids_sift.errors import NoBrainError
from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.copies import volume_evidence
from bids_sift.inference.identity.verdicts import judge, outweighs
from bids_sift.inference.identity.witnesses import Specimen, examine
from bids_sift.intake.dicom_kinds import UNKNOWN
from bids_sift.intake.extraction import chosen_array
from bids_sift.intake.image_copies import channel_file
from bids_sift.intake.image_files import contrast_of_file, most_channels
from bids_sift.intake.unknown_images import prepare_unknown, prepare_unnamed
from bids_sift.keypoints.formats import is_keypoint_file, load_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.registration.alignment import Alignment, align
from bids_sift.scans.any_scan import STACKED, prepare_any
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.large_images import within_memory
from bids_sift.scans.likeness import likeness_of
from bids_sift.scans.preparation import PreparedScan, require_keypoints
from bids_sift.scans.series import series_size
from bids_sift.scans.volumes import head_or_volume, with_description
from bids_sift.settings import ScanSettings
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.similarity.volumes.comparison import Match, compare_volumes
from bids_sift.similarity.volumes.description import Description, describe_head
from bids_sift.store.scan_facts import image_facts, scan_of


@dataclass(frozen=True, eq=False)
class LooseScan:
    """A scan's keypoints and what is known of it. Its contrast is empty if the file's name does not tell."""

    scan: Scan
    keypoints: Keypoints
    alignment: Alignment
    notes: tuple[str, ...] = ()
    likeness: Likeness | None = None
    description: Description | None = None

    @property
    def specimen(self) -> Specimen:
        """What is compared of it."""
        to_atlas = self.alignment.matrix if self.alignment.aligned else None
        return Specimen(self.scan, self.keypoints, to_atlas, self.likeness)

    def as_volume(self) -> Description | None:
        """Return what is compared of it as a volume. For a head that has no description, its likeness stands in."""
        return self.description or (describe_head(self.keypoints, self.likeness.brain) if self.likeness else None)


def contrast_of(path: Path) -> str:
    """The BIDS suffix in the name of an image or of a stored keypoint file, or an empty string."""
    name = parse_name(path.name)
    named = [word for word in (name.suffix, name.entities.get("desc")) if word in MODALITIES]
    return named[0] if named else "dwi" if not is_keypoint_file(path) and all(sibling_gradients(path)) else ""


def prepare_file(path: Path, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """Prepare an image, or a diffusion series with the gradient files beside it."""
    return prepare_any(path, contrast_of(path), settings, mask, *sibling_gradients(path))


def load_loose_scan(path: Path, settings: ScanSettings, arrays: Sequence[str] = (), volumes: bool = False) -> LooseScan:
    """Prepare an image as the participant level would, or read a keypoint file. ``arrays`` is ``--array``.

    With ``volumes``, an image in which no brain is found is a plain volume, as it is under ``check``.
    """
    with chosen_array(path, arrays) as image:
        return _load(image, path.name, settings, volumes)


def count_channels(path: Path) -> int:
    """Count the volumes of a file that could each be somebody else. A series is one, as its own end is checked."""
    if is_keypoint_file(path) or (count := series_size(path)[1]) < 2:
        return 1
    suffix = contrast_of(path) or contrast_of_file(path)
    return count if suffix not in STACKED and count <= most_channels(path.name, suffix) else 1


def load_channels(path: Path, settings: ScanSettings, arrays: Sequence[str], volumes: bool) -> list[LooseScan]:
    """Load each channel of a file as ``load_loose_scan`` would, but for masks and repeats. Most files have one."""
    with chosen_array(path, arrays) as image:
        if (count := count_channels(image)) == 1:
            return [_load(image, path.name, settings, volumes)]
        scans, refusals, suffix = [], [], "epi" if contrast_of_file(image) == "epi" else UNKNOWN
        for number in range(1, count + 1):
            try:
                with channel_file(image, number, None) as own:
                    scans.append(_load(own, f"{path.name}#{number}", settings, volumes, suffix))
            except NoBrainError as error:
                if error.reason.bars_all_clear:
                    raise NoBrainError(f"{path}#{number}", error.reason) from None
                refusals.append(error.reason)
        if not scans:
            raise NoBrainError(path, refusals[0])
        return scans


def _load(image: Path, name: str, settings: ScanSettings, volumes: bool, contrast: str = "") -> LooseScan:
    if is_keypoint_file(image):
        return _from_keypoints(image, settings)
    contrast = contrast or contrast_of(image) or (contrast_of_file(image) if series_size(image)[1] > 1 else "")
    prepared = within_memory(image, contrast, partial(_head_or_volume, contrast, settings, volumes))
    return loose_scan_of(prepared, name, contrast or prepared.recognised, settings)


def _head_or_volume(contrast: str, settings: ScanSettings, volumes: bool, image: Path) -> PreparedScan:
    prepare = partial(_prepare, image, contrast, settings)
    prepared = head_or_volume(image, prepare) if volumes and settings.skull_strip != "none" else prepare()
    return with_description(prepared, image, contrast, settings) if volumes else prepared


def _from_keypoints(path: Path, settings: ScanSettings) -> LooseScan:
    keypoints = load_keypoints(path)
    require_keypoints(keypoints, path)
    alignment = align(keypoints, None, load_atlas(settings.atlas, settings.orientation))
    contrast = contrast_of(path) if keypoints.layout == "hog" else "dwi"
    scan = Scan(path.name, contrast=contrast, described="image" if keypoints.layout == "hog" else "fa")
    return LooseScan(scan, keypoints, alignment)


def _prepare(path: Path, contrast: str, settings: ScanSettings) -> PreparedScan:
    if contrast_of(path):
        return prepare_file(path, settings)
    return prepare_unknown(path, contrast, settings) if contrast else prepare_unnamed(path, settings)


def loose_scan_of(prepared: PreparedScan, name: str, contrast: str, settings: ScanSettings) -> LooseScan:
    """What is compared of an image that is prepared already."""
    likeness = likeness_of(prepared, contrast, settings)
    fields: dict[str, Any] = {"Scan": name, "Participant": "", "Session": None, "Modality": contrast} | image_facts(
        prepared, likeness
    )
    scan = scan_of(fields | {"Likeness": likeness and {"Anatomy": likeness.anatomy}})
    return LooseScan(
        scan, prepared.keypoints, prepared.alignment, tuple(fields["Notes"]), likeness, prepared.description
    )


def compare_specimens(first: Specimen, second: Specimen) -> tuple[Evidence, str]:
    """The evidence and the verdict, looked for as hard as under one id."""
    a, b = (replace(specimen.scan, participant="") for specimen in (first, second))
    evidence = examine(replace(first, scan=a), replace(second, scan=b))
    return evidence, judge(evidence, a, b)


def compare_loose_scans(a: LooseScan, b: LooseScan) -> tuple[Evidence, str]:
    """Compare two scans as heads, and as volumes if either has a description, as the group level does."""
    as_heads = None if a.scan.copies_only or b.scan.copies_only else compare_specimens(a.specimen, b.specimen)
    if as_heads and not (a.description or b.description):
        return as_heads
    first, second = (own.as_volume() for own in (a, b))
    match = compare_volumes(first, second) if first and second else Match(0, 0.0, 0.0)
    if as_heads and not outweighs(match, as_heads[1]):
        return as_heads
    return volume_evidence(match), judge(volume_evidence(match), a.scan, b.scan)
