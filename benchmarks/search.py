"""Half a million real descriptors, from files to distances, beside featMatchMultiple and pynndescent."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import arguments, run, scans_of, scratch, timed
from benchmarks.real import versions_in_atlas
from bids_sift.execution.resources import allocated_cpus
from bids_sift.keypoints.formats import load_keypoints, save_keypoints
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.index import Index, Rows, build_index
from bids_sift.similarity.jaccard import symmetrise
from bids_sift.similarity.neighbours import descent_graph, find_neighbours
from bids_sift.similarity.search import exact_search
from bids_sift.similarity.shards import Votes, plan_shards, search_shard
from bids_sift.similarity.votes import FORMULAS, set_sizes


def distances(files: list[Path], folder: Path, k: int) -> Index:
    """What the group level does up to its table of distances. Each program reads its own format."""
    settings = SimilaritySettings(neighbors=k)
    scans = ((Rows.of(load_keypoints(path)), True) for path in files)
    index = build_index(scans, Path(tempfile.mkdtemp(dir=folder)), cells=True)
    with ThreadPoolExecutor(allocated_cpus()) as pool:
        shards = plan_shards(np.diff(index.offsets).tolist(), settings.search)
        votes = Votes.join(list(pool.map(lambda span: search_shard(index, span, settings), shards)))
    symmetrise(votes, set_sizes(index, FORMULAS[settings.formulas]), settings.seed)
    return index


def recall(index: Index, rows: np.ndarray, found: np.ndarray) -> float:
    """The share of ``found`` squared distances that are among the exact k smallest."""
    owners = index.owners[rows]
    exact = exact_search(index.descriptors[rows], owners, index.descriptors, index.owners, found.shape[1])
    return float((found <= exact.squared[:, -1:]).mean())


def main() -> None:
    """Both programs may use every processor."""
    args = arguments(__doc__, "featmatchmultiple", neighbors=[30, 200], descriptors=500_000, pynndescent=1)
    with scratch() as folder, threadpool_limits(1, "blas"):
        files, total = [], 0
        for versions in versions_in_atlas(scans_of(args.data / "ixi") + scans_of(args.data / "oasis")):
            for keypoints in versions if total < args.descriptors else ():
                files.append(folder / f"{len(files):04d}.npz")
                save_keypoints(keypoints, files[-1])
                save_keypoints(keypoints, files[-1].with_suffix(".key"))
                total += len(keypoints)
        (folder / "list.txt").write_text("".join(f"{path.stem}.key\n" for path in files))
        print(f"{total:,} descriptors of {len(files)} scans and mirror images, {allocated_cpus()} processors")
        distances(files[:3], folder, 30)  # compiles
        for k in args.neighbors:
            ours, index = timed(distances, files, folder, k)
            peer = [args.featmatchmultiple, "-n", k, "-f", "list.txt"]
            theirs = run(peer, cwd=folder, OMP_NUM_THREADS=str(allocated_cpus()))
            sample = np.random.default_rng(0).choice(total, 3000, replace=False)
            rows = index.position[sample]
            found = find_neighbours(index, index.descriptors[rows], index.owners[rows], k).squared
            print(
                f"k={k}: {ours:.1f} s against {theirs:.1f} s, {theirs / ours:.1f} times; "
                f"recall {recall(index, rows, found):.3f}"
            )
            if args.pynndescent and k == min(args.neighbors):
                descent_graph(
                    build_index([(Rows.of(load_keypoints(f)), True) for f in files[:3]], folder / "w", cells=False),
                    k,
                    0,
                )
                seconds, graph = timed(descent_graph, index, k, 0)
                print(
                    f"  pynndescent, compiled, graph alone, one thread: {seconds:.1f} s; "
                    f"recall {recall(index, rows, graph.squared[sample]):.3f}"
                )


if __name__ == "__main__":
    main()
