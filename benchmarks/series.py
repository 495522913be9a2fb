"""Time and memory for a long functional run: python -m benchmarks.series DATA_FOLDER [--volumes 1000]."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from benchmarks.common import arguments, scans_of, scratch, timed
from bids_sift.dataset.sources import Source
from bids_sift.settings import ScanSettings
from bids_sift.stages.participant import scan_memory_gb
from bids_sift.steps.scan import process_scan


def lengthen(short: Path, path: Path, volumes: int) -> None:
    """Write a run that repeats the volumes of a short one, one at a time, so that it never is in memory."""
    image = nib.Nifti1Image.from_filename(short)
    data, header = np.asarray(image.dataobj.get_unscaled()), image.header.copy()
    header.extensions.clear()
    header.set_data_shape((*data.shape[:3], volumes))
    header.set_data_dtype(data.dtype)
    header.set_data_offset(header.single_vox_offset)
    with igzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as stream:
        stream.write(header.binaryblock + bytes(4))
        for number in range(volumes):
            stream.write(data[..., number % data.shape[3]].tobytes("F"))


def source_of(path: Path) -> Source:
    return Source(path, "sub-1_task-a_bold", "sub-1", None, "bold", "func", "raw", path.name)


def measure(short: Path, long: Path, folder: Path) -> list[tuple[float, float, float]]:
    """Seconds, processor seconds and peak gigabytes of a worker, for its first scan and then for a long one."""
    figures = []
    for number, path in enumerate((short, long)):
        start = time.process_time()
        seconds, problem = timed(process_scan, source_of(path), folder / f"out{number}", ScanSettings())
        if problem:
            raise RuntimeError(problem)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
        figures.append((seconds, time.process_time() - start, peak))
    return figures


def main() -> None:
    args = arguments(__doc__, volumes=1000)
    short = scans_of(args.data / "epi", "bold")[0]
    print("The whole step of the participant level, from hashing to pictures, in a worker of its own.")
    print("| Run | File, MB | Seconds | Processor seconds | Peak, GB | Estimate, GB |\n" + "|---" * 6 + "|")
    for name in ("long.nii.gz", "long.nii"):
        with scratch() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            lengthen(short, long := folder / name, args.volumes)
            rows = (("the short run, with a worker's start", short), (f"{args.volumes:,} volumes, {name[4:]}", long))
            for (title, path), figures in zip(rows, pool.submit(measure, short, long, folder).result(), strict=True):
                estimate = scan_memory_gb([source_of(path)], ScanSettings())
                cells = " | ".join(f"{figure:.2f}" for figure in figures)
                print(f"| {title} | {path.stat().st_size / 1e6:.0f} | {cells} | {estimate} |")


if __name__ == "__main__":
    main()
