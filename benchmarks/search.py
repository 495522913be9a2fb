"""Half a million real descriptors, from files to distances, beside featMatchMultiple and faiss's IVF-Flat."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.clocks import Times, clocked
from benchmarks.common import run, scratch
from benchmarks.kept import absolute, keeping_parser, made_once, real_keypoints, workshop
from benchmarks.recall import Sample
from bids_sift.execution.resources import allocated_cpus
from bids_sift.keypoints.formats import load_keypoints, save_keypoints
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.index import Index, Rows, build_index
from bids_sift.similarity.search.jaccard import symmetrise
from bids_sift.similarity.search.neighbours import descent_graph
from bids_sift.similarity.search.shards import Votes, plan_shards, search_shard
from bids_sift.similarity.search.votes import FORMULAS, set_sizes

FAISS_CELLS = (1024, 2048)  # the faster one counts
FAISS_TIMED = 20  # one query in this many is searched, and the time multiplied
OWN_SCAN = 6  # neighbours that faiss finds beyond k, since it cannot pass over a query's own scan


def distances(files: list[Path], folder: Path, k: int) -> Index:
    """What the group level does up to its table of distances. Each program reads its own format."""
    settings = SimilaritySettings(neighbors=k)
    scans = ((Rows.of(load_keypoints(path)), True) for path in files)
    index = build_index(scans, Path(tempfile.mkdtemp(dir=folder)), cells=True, threads=allocated_cpus())
    with ThreadPoolExecutor(allocated_cpus()) as pool:
        shards = plan_shards(np.diff(index.offsets).tolist(), settings.search)
        votes = Votes.join(list(pool.map(lambda span: search_shard(index, span, settings), shards)))
    symmetrise(votes, set_sizes(index, FORMULAS[settings.formulas]), settings.seed)
    return index


def first_files(data: Path, folder: Path, descriptors: int) -> list[Path]:
    """Scans and their mirror images, until they have this many descriptors."""
    files = real_keypoints(data / "ixi", folder) + real_keypoints(data / "oasis", folder)
    return files[: np.searchsorted(np.cumsum([len(load_keypoints(path)) for path in files]), descriptors) + 1]


def clocked_peer(binary: Path, k: int, files: list[Path], kept: Path) -> Times:
    """What featMatchMultiple takes for the same keypoints, once they are in its format."""

    def make(partial: Path) -> None:
        for number, path in enumerate(files):
            save_keypoints(load_keypoints(path), partial / f"{number:04d}.key")

    keys = sorted(made_once(kept / f"key-{len(files)}", make).glob("*.key"))
    with scratch() as folder:
        (folder / "list.txt").write_text("".join(f"{path}\n" for path in keys))
        return clocked(run, [binary, "-n", k, "-f", "list.txt"], cwd=folder, OMP_NUM_THREADS=str(allocated_cpus()))[0]


class InvertedFile:
    """faiss's IVF-Flat over the descriptors of an index, in the order of the scans."""

    def __init__(self, index: Index, cells: int) -> None:
        faiss: Any = import_module("faiss")
        faiss.omp_set_num_threads(allocated_cpus())
        self.data, self.owners = index.descriptors[index.position].astype(np.float32), index.owners[index.position]
        self.peer = faiss.index_factory(self.data.shape[1], f"IVF{cells},Flat")
        self.peer.cp.max_points_per_centroid = 64  # twice ours; its default of 256 is slower to train
        self.building = clocked(lambda: (self.peer.train(self.data), self.peer.add(self.data)))[0]

    def recall(self, sample: Sample) -> float:
        """Of the first k neighbours in other scans."""
        squared, rows = self.peer.search(self.data[sample.numbers], sample.k + OWN_SCAN)
        squared[(rows < 0) | (self.owners[rows] == sample.owners[:, None])] = np.inf
        return sample.recall(np.rint(np.sort(squared, axis=1)[:, : sample.k]))

    def at_recall(self, sample: Sample, wanted: float) -> tuple[Times, str]:
        """The times to build and to search all descriptors with the fewest probes that reach a recall."""
        too_few, enough = 0, 128
        while enough - too_few > 1:
            self.peer.nprobe = probes = (too_few + enough) // 2
            too_few, enough = (too_few, probes) if self.recall(sample) >= wanted else (probes, enough)
        self.peer.nprobe = enough
        part = clocked(self.peer.search, self.data[::FAISS_TIMED].copy(), sample.k + OWN_SCAN)[0]
        times = Times(*(np.add(self.building, np.multiply(part, FAISS_TIMED))))
        setting = f"{enough} of {self.peer.nlist} cells, recall {self.recall(sample):.3f}"
        return times, f"{setting}, {self.building.elapsed:.1f} s of it to build"


def main() -> None:
    """Every program may use every processor."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--featmatchmultiple", type=absolute, help="its binary")
    parser.add_argument("--neighbors", type=int, nargs="+", default=[30, 200])
    parser.add_argument("--repeats", type=int, default=1, help="of bids_sift and featMatchMultiple, in turn")
    parser.add_argument("--descriptors", type=int, default=500_000)
    parser.add_argument("--faiss", type=int, default=1, help="0 leaves it out")
    parser.add_argument("--pynndescent", type=int, default=0, help="1 adds it, which takes minutes")
    args = parser.parse_args()
    if args.faiss and not find_spec("faiss"):
        parser.error("install faiss-cpu, or pass --faiss 0")
    with workshop(args.keep) as kept, scratch() as folder:
        files = first_files(args.data, kept, args.descriptors)
        peers: list[InvertedFile] = []
        small = distances(files[:3], folder, 30)  # compiles
        for k in args.neighbors:
            runs = []
            for _ in range(args.repeats):
                with threadpool_limits(1, "blas"):
                    ours, index = clocked(distances, files, folder, k)
                runs.append((ours, args.featmatchmultiple and clocked_peer(args.featmatchmultiple, k, files, kept)))
            sample = Sample(index, k, 2000)
            recall = sample.own_recall()
            print(f"{len(index.owners):,} descriptors of {len(files)} scans and mirror images, k={k}")
            print(f"  bids_sift on {allocated_cpus()} processors has a recall of {recall:.3f}")
            for ours, theirs in runs:
                beside = f"; featMatchMultiple: {theirs}, {theirs.over(ours)}" if theirs else ""
                print(f"  {ours}{beside}", flush=True)
            if args.faiss:
                peers = peers or [InvertedFile(index, cells) for cells in FAISS_CELLS]
                theirs, setting = min(peer.at_recall(sample, recall) for peer in peers)
                print(f"  faiss IVF-Flat, neighbours alone: {theirs}, {theirs.over(ours)}; {setting}", flush=True)
            if args.pynndescent and k == min(args.neighbors):
                descent_graph(small, k, 0)
                theirs, graph = clocked(descent_graph, index, k, 0)
                print(f"  pynndescent, one thread: {theirs}; recall {sample.recall(graph.squared[sample.numbers]):.3f}")


if __name__ == "__main__":
    main()
