"""Each scan's nearest sketches, kept so that a rerun searches only for the scans that are new."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_sift.keypoints.npz import write_arrays
from bids_sift.similarity.edges.atlas_edges import LENGTH
from bids_sift.similarity.edges.sketches import NEAREST, Nearest, plan_spans
from bids_sift.store.columns import UNREADABLE, Stack, column, each, open_arrays
from bids_sift.store.stored_scans import StoredScan

FORMAT_VERSION = 1
_NAME = "nearest.npz"


def sketch_stack(stored_scans: Sequence[StoredScan]) -> Stack:
    """Return the sketches as (N, LENGTH) int8, with zeros for a scan that has none."""
    return Stack(stored_scans, "sketch", LENGTH)


@dataclass(frozen=True, eq=False)
class SketchPlan:
    """``order`` has the scans with sketches, the ``new`` first; ``known`` is what earlier runs found for the others.

    ``owners`` numbers each scan's participant, and ``keys`` tells scans apart from one run to the next.
    """

    keys: np.ndarray
    owners: np.ndarray
    order: np.ndarray
    new: int
    known: Nearest

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The shards of the search."""
        return plan_spans(self.new, len(self.order))


def _key(participant: str, name: str, sketch: bytes) -> str:
    who = f"{participant}\0{name}\0".encode("utf-8", "surrogatepass")
    return hashlib.sha256(who + sketch).hexdigest()[:24]


def _recall(folder: Path, keys: np.ndarray, known: Nearest) -> np.ndarray:
    """Fill in the stored lists from which no scan has gone, and tell whose they are."""
    done = np.zeros(len(keys), bool)
    with suppress(*UNREADABLE), open_arrays(folder / _NAME) as stored:
        scans, products, number = stored["scans"], stored["products"], {key: n for n, key in enumerate(keys.tolist())}
        if stored["format_version"] == FORMAT_VERSION and scans.shape == products.shape == (len(scans), NEAREST):
            now = np.array([number.get(key, -2) for key in stored["keys"].tolist()] + [-1])
            whole = (now[:-1] >= 0) & (now[scans] > -2).all(axis=1)
            rows = now[:-1][whole]
            known.scans[rows], known.products[rows], done[rows] = now[scans[whole]], products[whole], True
    return done


def plan_sketches(stored_scans: Sequence[StoredScan], folder: Path) -> SketchPlan:
    """Find what is left to search, given the table in ``folder``."""
    participants, known = column(stored_scans, "scan.participant"), Nearest.empty(len(stored_scans))
    keys = np.array(
        list(map(_key, participants, column(stored_scans, "scan.name"), each(stored_scans, "sketch"))), "S24"
    )
    owners = np.unique(participants, return_inverse=True)[1].astype(np.int32)
    sketched = sketch_stack(stored_scans).filled & ~np.array(column(stored_scans, "scan.template"), bool)
    done = _recall(folder, keys, known)
    new = np.flatnonzero(sketched & ~done)
    return SketchPlan(keys, owners, np.r_[new, np.flatnonzero(sketched & done)].astype(np.int32), len(new), known)


def save_nearest(plan: SketchPlan, nearest: Nearest, folder: Path) -> None:
    """Keep the table of a finished search."""
    write_arrays({"format_version": FORMAT_VERSION, "keys": plan.keys} | vars(nearest), folder / _NAME)
