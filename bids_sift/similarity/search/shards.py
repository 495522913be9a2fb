"""The search of a cohort in shards: each reduces some scans' neighbours to a few votes, block by block."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, starmap
from pathlib import Path

import numpy as np

from bids_sift.files import atomic_path
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.index import Index, Rows
from bids_sift.similarity.search.nearest import Neighbours, release
from bids_sift.similarity.search.neighbours import descent_graph, find_neighbours, probes_for
from bids_sift.similarity.search.votes import FORMULAS, set_sizes, soft_intersections

ALL_PAIRS_UP_TO = 1000  # scans
_KEPT = (32, 160)  # beyond that, each scan's nearest by appearance and by geometry
_SAMPLED = 16  # and twice this many at random, to show what unrelated pairs look like
_SHARD_ROWS = (10_000, 300_000)
_BLOCK_ROWS, _MOST_BLOCKS = 100_000, 128
_WIDE_BLOCK_ROWS = 160_000  # half a shard, for an index so large that reading it takes much of a block's time


@dataclass(frozen=True, eq=False)
class Votes:
    """``mu[n]`` from scan ``source[n]`` to ``target[n]``, and per scan the most that a dropped pair had."""

    source: np.ndarray
    target: np.ndarray
    mu: np.ndarray
    cutoff: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Votes"]) -> "Votes":
        """Consecutive shards as one."""
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in cls.__dataclass_fields__))

    def save(self, path: Path) -> None:
        """Write a file that appears only when complete."""
        with atomic_path(path) as partial, partial.open("wb") as stream:
            np.savez(stream, **vars(self))

    @classmethod
    def load(cls, path: Path) -> "Votes":
        """Read what ``save`` wrote."""
        with np.load(path, allow_pickle=False) as stored:
            return cls(**stored)


def _spans(offsets: np.ndarray, first: int, last: int, rows: int) -> list[tuple[int, int]]:
    """Runs of whole scans, of about ``rows`` rows each."""
    cuts = np.searchsorted(offsets, np.arange(offsets[first], offsets[last], rows))
    return list(pairwise(sorted({first, *cuts[cuts > first].tolist(), last})))


def best_block_rows(n_rows: int) -> int:
    """Queries to search at once, memory permitting.

    Each block reads most of the index. Blocks of one size would therefore take time in the square of the cohort's
    size, so it is their number that has a limit.
    """
    return max(_BLOCK_ROWS, min(2 * n_rows // _MOST_BLOCKS, _WIDE_BLOCK_ROWS), n_rows // _MOST_BLOCKS)


def plan_shards(counts: Sequence[int], search: str) -> list[tuple[int, int]]:
    """Split scans with these row counts. It depends on no machine, so a run can resume on any other."""
    offsets = np.cumsum([0, *counts])
    rows = offsets[-1] if search == "nndescent" else np.clip(offsets[-1] // 8 + 1, *_SHARD_ROWS)
    return _spans(offsets, 0, len(counts), int(max(rows, offsets[-1] // _MOST_BLOCKS)))


def bytes_per_query(k: int) -> int:
    """Memory that each descriptor of a block takes during the search."""
    return 20 * k + 96 * probes_for(k) + 500


def sampled_offsets(n_scans: int, seed: int) -> np.ndarray:
    """Scan i is paired with scan i + offset, modulo their number, whatever their distance."""
    return np.random.default_rng(seed).choice(np.arange(1, n_scans // 2), _SAMPLED, replace=False)


def _kept(index: Index, scan: int, mu: np.ndarray, sizes: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The scans whose votes from ``scan`` are worth storing, and the largest votes of the rest."""
    if index.n_scans <= ALL_PAIRS_UP_TO:
        return np.arange(index.n_scans), np.zeros(3)
    share = mu[:, 1:] / (sizes + sizes[scan])[:, None]
    share[:, 1] *= index.aligned | ~index.aligned[scan]  # appearance alone gives larger votes
    nearest = [np.argpartition(-values, count)[:count] for values, count in zip(share.T, _KEPT, strict=True)]
    offsets = sampled_offsets(index.n_scans, seed)
    kept = np.unique(np.concatenate([*nearest, (scan + np.r_[offsets, -offsets]) % index.n_scans]))
    dropped = mu.T.copy()
    dropped[:, kept] = 0
    return kept, dropped.max(axis=1)


def _searched(
    index: Index, start: int, stop: int, settings: SimilaritySettings, graph: Neighbours | None
) -> Iterator[tuple[int, Rows, Neighbours]]:
    """Each scan of a block with its rows and their neighbours."""
    rows, edges = index.rows(start, stop), index.offsets[start : stop + 1] - index.offsets[start]
    owners = np.repeat(np.arange(start, stop), np.diff(edges))
    found = graph or find_neighbours(index, rows.descriptors, owners, settings.neighbors)
    base = index.offsets[start] if graph else 0
    for scan, (a, b) in enumerate(pairwise(edges), start):
        own = Rows(rows.descriptors[a:b], rows.geometry[a:b], rows.opens_place[a:b])
        yield scan, own, Neighbours(found.rows[base + a : base + b], found.squared[base + a : base + b])
    release(index.geometry)


def intersections(
    index: Index, span: tuple[int, int], settings: SimilaritySettings, block_rows: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each scan of a span with its (S, 3) soft intersections with all scans."""
    formulas = FORMULAS[settings.formulas]
    graph = descent_graph(index, settings.neighbors, settings.seed) if settings.search == "nndescent" else None

    def of_scan(scan: int, rows: Rows, neighbours: Neighbours) -> tuple[int, np.ndarray]:
        return scan, soft_intersections(index, rows, index.aligned[scan], neighbours, formulas)

    for block in _spans(index.offsets, *span, block_rows):  # whose neighbours are freed before the next's are made
        yield from starmap(of_scan, _searched(index, *block, settings, graph))


def search_shard(
    index: Index,
    span: tuple[int, int],
    settings: SimilaritySettings,
    *,
    block_rows: int = _BLOCK_ROWS,
    also: Mapping[int, Sequence[int]] | None = None,
) -> Votes:
    """The votes of the scans in ``span``. ``also`` lists, for a scan, partners that are kept in any case."""
    sizes, parts = set_sizes(index, FORMULAS[settings.formulas]), []
    for scan, mu in intersections(index, span, settings, block_rows):
        kept, cutoff = _kept(index, scan, mu, sizes, settings.seed)
        kept = np.union1d(kept, (also or {}).get(scan, [])).astype(np.int32)
        kept = kept[kept != scan]
        parts.append(Votes(np.full_like(kept, scan), kept, mu[kept].astype(np.float32), cutoff[None]))
    return Votes.join(parts)
