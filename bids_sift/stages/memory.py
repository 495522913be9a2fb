"""What the steps of the group level take, from the sizes of their arrays. benchmarks/scaling.py checks it."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_sift.execution.resources import GB, IDLE_WORKER_GB, MAIN_GB, Resources
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.nearest import RESIDENT_ROWS
from bids_sift.similarity.search.shards import ALL_PAIRS_UP_TO, best_block_rows, bytes_per_query
from bids_sift.store.stored_index import IndexPlan

_FEWEST_BLOCK_ROWS = 5_000
_KEPT_PER_SCAN = 230
_BYTES_PER_PAIR = 190
_BYTES_PER_HEAD = 130_000  # for predicting labels
_BYTES_PER_SCAN = 3_000  # in any worker: the plan, with its sketches
_BYTES_PER_ROW = 4_000  # and in the last step, for the tables and the report
_REPORT_GB = _COMPARING_GB = 0.15


@dataclass(frozen=True)
class GroupMemory:
    """Gigabytes for one worker in each kind of step, and the block size that ``search`` assumes."""

    build: float
    search: float
    conclude: float
    block_rows: int


def estimate(
    indexes: Sequence[IndexPlan], settings: SimilaritySettings, resources: Resources, n_scans: int
) -> GroupMemory:
    """Choose the largest block with which all the workers fit, or else the smallest. ``n_scans`` is the cohort's."""
    rows = max((plan.n_rows for plan in indexes), default=0)
    scans = [len(plan.members) for plan in indexes if plan.shards]
    base = IDLE_WORKER_GB + max(sum(scans), n_scans) * _BYTES_PER_SCAN / GB
    width = 128 if any(plan.contrast == "dwi" for plan in indexes) else 64
    window = 2 * min(rows, RESIDENT_ROWS) * width
    mapped = base + (20 * rows + window) / GB
    if settings.search == "nndescent":
        mapped += 0.6 + rows * (90 * settings.neighbors + 24 * width) / GB
    per_row = bytes_per_query(settings.neighbors) / GB
    share = (resources.mem_gb - MAIN_GB) / max(resources.cpus // resources.threads, 1)
    block = int(min(max((share - mapped) / per_row - 1, _FEWEST_BLOCK_ROWS), best_block_rows(rows), rows))
    pairs = sum(n * (n / 2 if n <= ALL_PAIRS_UP_TO else _KEPT_PER_SCAN) for n in scans)
    return GroupMemory(
        build=base + (40 * rows + window + min(rows, 300_000) * 4 * width) / GB,
        search=max(mapped + block * per_row, base + _COMPARING_GB),
        conclude=base
        + _REPORT_GB
        + (n_scans * _BYTES_PER_ROW + pairs * _BYTES_PER_PAIR + max(scans, default=0) * _BYTES_PER_HEAD) / GB,
        block_rows=block,
    )
