"""An index with the names of its scans, as ``BuildIndex`` writes it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.dataset.scan_names import parse_name
from bids_sift.errors import BadDataError, UsageError
from bids_sift.files import read_json, write_json
from bids_sift.inference.cohort import Scan
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.index import Index, open_index
from bids_sift.similarity.search.jaccard import index_of
from bids_sift.store.atlas_keypoints import InAtlas

_SCANS, _FORMAT_VERSION = "scans.json", 1


@dataclass(frozen=True, eq=False)
class NamedIndex:
    """An index, its scans in its order, and the settings with which it was or would be searched."""

    index: Index
    scans: Sequence[Scan]
    settings: SimilaritySettings

    @property
    def names(self) -> list[str]:
        """The names of the scans."""
        return [scan.name for scan in self.scans]


def named_scans(names: Sequence[str], sizes: Sequence[float | None]) -> list[Scan]:
    """Make scans of one contrast from their names. A name without ``sub-`` is its participant's id."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise UsageError(f"several scans are called {some(repeated)}; give each a name of its own")
    scans = []
    for name, size in zip(names, sizes, strict=True):
        pool, colon, own = name.rpartition(":")
        entities = parse_name(f"{own}_T1w.nii").entities
        participant = f"{pool}{colon}sub-{entities['sub']}" if entities.get("sub") else name
        scans.append(Scan(name, participant, entities.get("ses"), size=size))
    return scans


def write_index(
    sets: Sequence[InAtlas], names: Sequence[str], folder: Path, settings: SimilaritySettings
) -> NamedIndex:
    """Index keypoints that lie in one space, under these names."""
    if len(sets) < 2 or len(names) != len(sets):
        raise UsageError(f"need at least 2 scans and a name for each, not {len(sets)} and {len(names)}")
    scans = named_scans(names, [one.size for one in sets])
    if len({one.keypoints.layout for one in sets}) > 1 or not all(len(one.keypoints) for one in sets):
        raise BadDataError(f"{some(names)}: must all have keypoints, with one kind of descriptor")
    index = index_of([one.keypoints for one in sets], folder, settings)
    listed = {"Search": settings.search, "Seed": settings.seed, "Scans": {scan.name: scan.size for scan in scans}}
    write_json(folder / _SCANS, {"FormatVersion": _FORMAT_VERSION} | listed)
    return NamedIndex(index, scans, settings)


def is_index(folder: Path) -> bool:
    """Tell whether ``write_index`` has written this folder."""
    return (folder / _SCANS).is_file()


def read_index(folder: Path) -> NamedIndex:
    """Open what ``write_index`` wrote."""
    content = is_index(folder) and read_json(folder / _SCANS)
    if not isinstance(content, dict) or content.get("FormatVersion") != _FORMAT_VERSION:
        raise BadDataError(f"{folder}: is no index of BuildIndex that this release can read")
    scans = named_scans(list(content["Scans"]), list(content["Scans"].values()))
    return NamedIndex(open_index(folder), scans, SimilaritySettings(search=content["Search"], seed=content["Seed"]))
