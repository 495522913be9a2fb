"""``group/index/volumes.npz``: which scans were held against each other as volumes, and the pairs that matched."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from bids_sift.files import remove
from bids_sift.keypoints.npz import write_arrays
from bids_sift.similarity.volumes.comparison import Match
from bids_sift.store.columns import UNREADABLE, Rows, open_arrays
from bids_sift.store.stored_index import index_root
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.versions import key

_VERSION = 1  # of this file, and of how volumes are compared
_NAME = "volumes.npz"
Matches = Mapping[tuple[str, str], Match]


def volume_key(stored: StoredScan) -> str:
    """Name a scan as a volume. Its own name counts, as it decides the order of its pairs and tells copies apart."""
    return key(_VERSION, stored.scan.name, stored.volume_digest or [stored.keypoints_digest, stored.likeness_digest])


def load_matches(out_dir: Path) -> tuple[set[str], Matches]:
    """Read the keys of the scans that were searched, and their matches. A damaged file only costs a new search."""
    with suppress(*UNREADABLE), open_arrays(index_root(out_dir) / _NAME) as stored:
        if stored["format_version"] == _VERSION:
            pairs = [(a, b) for a, b in stored["pairs"].astype(str).tolist()]
            matches = Rows.from_arrays(Match, stored, "match", out_dir)
            return set(stored["searched"].astype(str).tolist()), dict(zip(pairs, matches, strict=True))
    return set(), {}


def save_matches(out_dir: Path, searched: Collection[str], matches: Matches) -> None:
    """Keep just these."""
    if not searched:
        return remove(index_root(out_dir) / _NAME)
    pairs = sorted(matches)
    arrays = {"searched": np.array(sorted(searched), "S24"), "pairs": np.array(pairs, "S24").reshape(-1, 2)}
    columns = Rows.of(Match, [matches[pair] for pair in pairs]).to_arrays("match", out_dir)
    return write_arrays({"format_version": _VERSION} | arrays | columns, index_root(out_dir) / _NAME)
