"""``group/maps``: where matches and the evidence on labels lie, as NIfTI images in atlas space."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bids_sift.files import write_json
from bids_sift.inference.match_maps import BLUR_MM, MatchMap, MatchMaps
from bids_sift.inference.prediction.label_metrics import EvidenceMap
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.mni import MNI_NAME
from bids_sift.scans.images import save_image

_Map = tuple[str, str, str, Volume, dict[str, Any]]  # its space, description, suffix, image and sidecar


def _of_matches(space: str, name: str, found: MatchMap, whose: dict[str, str]) -> _Map:
    about = f"Mean density of the keypoints that match within a pair, blurred by a Gaussian of {BLUR_MM:g} mm sigma"
    sidecar = {"Description": about, "Units": "1/mL", "Pairs": found.n_pairs, "MatchesPerPair": found.per_pair}
    return space, name, "matches", found.density, sidecar | whose


def _listed(maps: MatchMaps | None, evidence: Mapping[str, EvidenceMap]) -> Iterator[_Map]:
    if maps:
        for label, found in maps.relationships.items():
            yield _of_matches(maps.space, label, found, {"Relationship": label})
        for column, groups in maps.groups.items():
            for group, found in groups.items():
                yield _of_matches(maps.space, column + group, found, {"Column": column, "Group": group})
    for column, own in evidence.items():
        about = "Correlation of brightness with the left-out score towards the group"
        yield MNI_NAME, column, "evidence", own.pattern, {"Description": about, "Column": column, "Group": own.group}


def write_maps(folder: Path, contrast: str, maps: MatchMaps | None, evidence: Mapping[str, EvidenceMap]) -> None:
    """Write each map with a sidecar, which has the labels in full where a file's name cannot."""
    taken: set[str] = set()
    for space, name, suffix, volume, sidecar in _listed(maps, evidence):
        desc = re.sub("[^A-Za-z0-9]", "", name)[:40]
        while not desc or f"{desc}_{suffix}".lower() in taken:
            desc += str(len(taken))
        taken.add(f"{desc}_{suffix}".lower())
        stem = f"{contrast}_space-{space}_desc-{desc}_{suffix}"
        write_json(folder / f"{stem}.json", sidecar)
        save_image(volume, folder / f"{stem}.nii.gz")
