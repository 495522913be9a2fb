"""``group/index``: the search indexes and their finished shards, kept for reruns and queries.

Every name holds a hash of what the file was made from, so nothing stale is ever used.
"""

import shutil
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_sift.errors import BidsSiftError
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.cells import CELL_SIZE, Router
from bids_sift.similarity.search.index import FORMAT_VERSION, MANIFEST, Index, Rows, build_index, open_index
from bids_sift.similarity.search.neighbours import uses_cells
from bids_sift.similarity.search.shards import ALL_PAIRS_UP_TO, plan_shards
from bids_sift.store.cohort import Cohort
from bids_sift.store.stored_nearest import sketch_stack
from bids_sift.store.versions import KEYPOINTS, key

_MOST_LOOKED_UP = 0.1
_LOOKED_UP_AMONG = 10_000  # scans, beyond which a few without a sketch are not worth an index of all
_REUSE_RANGE = (0.7, 1.3)  # of the usual cell size, within which earlier cells serve a changed cohort


def index_root(out_dir: Path) -> Path:
    """The folder of all that this module stores."""
    return out_dir / "group" / "index"


def index_folders(out_dir: Path) -> list[Path]:
    """List the indexes of keypoints that runs have left."""
    return sorted(index_root(out_dir).glob(f"*-{'[0-9a-f]' * 12}/"))


@dataclass(frozen=True, eq=False)
class IndexPlan:
    """The index of one contrast. ``members`` numbers its scans in the cohort; ``also`` is for ``search_shard``."""

    contrast: str
    members: list[int]
    n_rows: int
    folder: Path
    shards: list[tuple[int, int]]
    also: dict[int, list[int]]
    votes_digest: str

    def votes_file(self, shard: int) -> Path:
        """Exists once that shard is finished."""
        return self.folder / f"votes-{self.votes_digest}-{shard}.npz"

    @property
    def is_built(self) -> bool:
        """Whether the index is there, and whole."""
        try:
            return open_index(self.folder).n_scans == len(self.members)
        except BidsSiftError:
            return False


def labelled_partners(scans: Sequence[Scan], labels: CohortLabels) -> dict[int, list[int]]:
    """For each scan, the scans of its participant and of their kin, whose votes a large cohort must keep."""
    scans_of, kin = defaultdict(list), defaultdict(list)
    for number, scan in enumerate(scans):
        scans_of[scan.participant].append(number)
    for a, b in labels.related:
        kin[a].append(b)
        kin[b].append(a)
    people = [scan.participant for scan in scans]
    return {i: sorted(j for who in (name, *kin[name]) for j in scans_of[who]) for i, name in enumerate(people)}


def _by_contrast(cohort: Cohort) -> dict[str, list[int]]:
    members = defaultdict(list)
    for number, scan in enumerate(cohort.scans):
        if not (scan.coarse or scan.template or scan.copies_only):
            members[scan.contrast].append(number)
    return dict(sorted(members.items()))


def plan_indexes(cohort: Cohort, out_dir: Path, settings: SimilaritySettings) -> list[IndexPlan]:
    """One plan for each contrast, without coarse scans and templates.

    Up to 1,000 scans, new labels or kernels repeat no search.
    """
    plans = []
    for contrast, members in _by_contrast(cohort).items():
        stored_scans = [cohort.stored_scans[i] for i in members]
        counts = [stored.n_keypoints for stored in stored_scans]
        content = [(r.keypoints_digest, None if r.to_atlas is None else r.to_atlas.tolist()) for r in stored_scans]
        made_from = key(FORMAT_VERSION, content, uses_cells(settings.search, sum(counts)), settings.seed)
        also = (
            labelled_partners([s.scan for s in stored_scans], cohort.labels) if len(members) > ALL_PAIRS_UP_TO else {}
        )
        shards = plan_shards(counts, settings.search) if len(stored_scans) > 1 else []
        votes = key(KEYPOINTS, settings.neighbors, settings.formulas, settings.search, shards, also)
        folder = index_root(out_dir) / f"{contrast}-{made_from[:12]}"
        plans.append(IndexPlan(contrast, members, sum(counts), folder, shards, also, votes[:12]))
    return plans


def _bare_contrasts(cohort: Cohort) -> Counter[str]:
    """How many scans of each contrast have keypoints to search by, and no sketch."""
    scans = (
        cohort.stored_scans[number].scan
        for number in np.flatnonzero(~sketch_stack(cohort.stored_scans).filled).tolist()
    )
    return Counter(scan.contrast for scan in scans if not (scan.coarse or scan.template or scan.copies_only))


def not_looked_up(cohort: Cohort) -> int:
    """The number of scans without a sketch that a check of identity alone holds only against their own id."""
    bare, count = _bare_contrasts(cohort).total(), len(cohort.stored_scans)
    return bare if count > _LOOKED_UP_AMONG and bare <= _MOST_LOOKED_UP * count else 0


def plan_identity_indexes(cohort: Cohort, out_dir: Path, settings: SimilaritySettings) -> list[IndexPlan]:
    """The indexes that a check of identity alone needs: none if every scan has a sketch.

    Scans without one are looked up one by one, unless there are so many that a search of the whole index is quicker.
    """
    bare = _bare_contrasts(cohort)
    plans = plan_indexes(cohort, out_dir, settings) if bare and not not_looked_up(cohort) else []
    return [
        plan if bare[plan.contrast] > _MOST_LOOKED_UP * len(plan.members) else replace(plan, shards=[])
        for plan in plans
        if plan.contrast in bare or plan is main_plan(plans)
    ]


def main_plan(plans: Sequence[IndexPlan]) -> IndexPlan:
    """The contrast against which the others are checked: T1w if there is one, else the most frequent."""
    return max(plans, key=lambda plan: (plan.contrast == "T1w", plan.contrast != "dwi", len(plan.members)))


def _earlier_router(plan: IndexPlan, width: int) -> Router | None:
    """The cells of an earlier index of this contrast, if the cohort has not changed much in size."""
    for manifest in sorted(plan.folder.parent.glob(f"{plan.contrast}-*/{MANIFEST}")):
        with suppress(BidsSiftError):
            router = open_index(manifest.parent).router
            filled = plan.n_rows / (len(router) * CELL_SIZE) if router else 0
            if router and router.levels[0].shape[1] == width and _REUSE_RANGE[0] < filled < _REUSE_RANGE[1]:
                return router
    return None


def build(plan: IndexPlan, cohort: Cohort, settings: SimilaritySettings, threads: int = 1) -> Index:
    """Write the index of a plan. Votes cast on a damaged one go with it."""
    stored_scans = [cohort.stored_scans[i] for i in plan.members]
    shutil.rmtree(plan.folder, ignore_errors=True)
    router = _earlier_router(plan, stored_scans[0].keypoints().descriptor.shape[1])
    scans = ((Rows.of(stored.in_atlas()), stored.scan.aligned) for stored in stored_scans)
    cells = uses_cells(settings.search, plan.n_rows)
    return build_index(scans, plan.folder, cells=cells, seed=settings.seed, router=router, threads=threads)
