"""What check costs, and whether it finds the true overlaps: python -m benchmarks.check DATA_FOLDER [--parts 1 2 3].

1: the real scans of four datasets under BIDS, and renamed to numbers in two folders. 2: a DICOM visit, against its
converted files. 3: sorting --files DICOM files into series.
"""

import multiprocessing
import os
import random
import resource
import shutil
import sys
import tarfile
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common import PROGRAM, arguments, run, scratch, table, timed
from bids_sift.files import write_json
from bids_sift.inference.graphs import grouped
from bids_sift.intake.conversion import converted
from bids_sift.intake.finding import find_sources
from bids_sift.intake.sources import DicomSource
from bids_sift.scans.gradients import sibling_gradients

DATASETS = ("protocols", "tumours", "epi", "oasis")
FOLDERS = ("train", "test")
_FILES_PER_SERIES, _SERIES_PER_VISIT = 200, 10


def _link(scan: Path, place: Path) -> None:
    """``place`` has no extension. Gradient files come along."""
    place.parent.mkdir(parents=True, exist_ok=True)
    for file in filter(None, (scan, *sibling_gradients(scan))):
        place.with_name(place.name + "".join(file.suffixes)).symlink_to(file.absolute())


def deal(data: Path, folder: Path, datasets: Iterable[str] = DATASETS) -> dict[str, str]:
    """Link the scans into ``bids``, and under numbers into two folders. Returns the BIDS name of each source."""
    scans = [(name, scan) for name in datasets for scan in sorted((data / name).glob("sub-*/**/*.nii.gz"))]
    (chance := random.Random(0)).shuffle(scans)
    write_json(folder / "bids/dataset_description.json", {"Name": "dealt", "BIDSVersion": "1.10.0"})
    names = {}
    for number, (dataset, scan) in enumerate(scans, 1):
        filed = scan.relative_to(data / dataset).as_posix().removesuffix(".nii.gz").replace("sub-", f"sub-{dataset}")
        _link(scan, folder / "bids" / filed)
        _link(scan, folder / (source := f"{chance.choice(FOLDERS)}/{number:03d}"))
        names[f"{source}.nii.gz"] = Path(filed).name
    return names


def _groups(person: Mapping[str, str]) -> set[frozenset[str]]:
    return set(map(frozenset, grouped(person, person.__getitem__).values()))


def true_people(names: Mapping[str, str]) -> set[frozenset[str]]:
    """The sources of each participant."""
    return _groups({source: name.partition("_")[0] for source, name in names.items()})


def true_overlaps(names: Mapping[str, str]) -> set[frozenset[str]]:
    """The sources of each participant who is in both folders."""
    return {own for own in true_people(names) if len({source.partition("/")[0] for source in own}) > 1}


def found_people(out: Path) -> set[frozenset[str]]:
    """The scans of each person."""
    return _groups({row["scan"]: row["person"] for row in table(out / "group/scans.tsv")})


def found_overlaps(out: Path) -> set[frozenset[str]]:
    """The scans of each such case."""
    return {frozenset(row["scans"].split(",")) for row in table(out / "group/cases.tsv") if row["kind"] == "overlap"}


def _seconds(*words: object) -> tuple[float, float]:
    """On the clock, and of a processor."""
    before = sum(os.times()[2:4])
    return run([*PROGRAM, *words]), sum(os.times()[2:4]) - before


def _folders(data: Path, folder: Path) -> None:
    names, bids, out = deal(data, folder), folder / "bids-out", folder / "out"
    options = ("--checks", "identity")
    _seconds("compare", *(folder / source for source in list(names)[:2]))  # so that neither run has to compile
    as_bids = _seconds(folder / "bids", bids, "participant", "group", *options)
    as_folders = _seconds("check", *(folder / name for name in FOLDERS), "--output", out)
    people, overlaps, true = found_people(out), found_overlaps(out), true_overlaps(names)
    alike = {frozenset(map(names.__getitem__, own)) for own in people} == found_people(bids)
    others = len(table(out / "group/cases.tsv")) - len(overlaps)
    print(f"{len(names)} scans: {len(people)} people of {len(true_people(names))}; the same as under BIDS: {alike}.")
    print(f"Overlaps: {len(overlaps & true)} of {len(true)}, {len(overlaps - true)} wrong, {others} other cases.")
    for title, first, second in zip(("Clock", "Processor"), as_bids, as_folders, strict=True):
        print(f"{title}: BIDS {first:.1f} s, check {second:.1f} s: {second / first:.2f} times (target: 1.2).")


def _unpacked(archive: Path, folder: Path) -> Path:
    with tarfile.open(archive) as packed:
        packed.extractall(folder, filter="data")
    return folder


def _visit(data: Path, folder: Path) -> None:
    """All that DICOM adds, as a worker does it: sorting the files and converting each series."""
    for archive in sorted(data.glob("dicom/*.tar.xz")):
        export = _unpacked(archive, folder / archive.name.partition(".")[0])
        before = sum(os.times()[:4])
        sorting, intake = timed(find_sources, [export], folder / "out")
        start = time.perf_counter()
        for source in intake.sources:
            assert isinstance(source, DicomSource)
            with converted(source.series, source.name, source.scratch):
                pass
        converting, processor = time.perf_counter() - start, sum(os.times()[:4]) - before
        visits = len({source.session for source in intake.sources})
        print(
            f"{export.name}: {len(intake.sources)} series sorted in {sorting:.2f} s and converted in "
            f"{converting:.2f} s: {(sorting + converting) / visits:.2f} s a visit, "
            f"{processor / visits:.2f} s of a processor (target: 3)."
        )


def _write_export(sample: Path, folder: Path, files: int) -> None:
    """A real header again and again with new ids, in one flat folder. The pixels are a hole in each file."""
    import pydicom

    header, size = pydicom.dcmread(sample, stop_before_pixels=True), sample.stat().st_size
    header.PatientID, header.StudyInstanceUID = "P" * 8, "2.25.1" + "7" * 12
    header.SeriesInstanceUID, header.SOPInstanceUID = "2.25.1" + "8" * 12, "2.25.1" + "9" * 12
    folder.mkdir()
    header.save_as(folder / "0")
    pattern = (folder / "0").read_bytes()
    for number in range(files):
        series = number // _FILES_PER_SERIES
        visit = series // _SERIES_PER_VISIT
        content = pattern.replace(b"P" * 8, b"%08d" % visit)
        for digit, value in ((b"7", visit), (b"8", series), (b"9", number)):
            content = content.replace(digit * 12, b"%012d" % value)
        with (folder / str(number)).open("wb") as stream:
            stream.write(content)
            stream.truncate(size)


def _sort(export: Path) -> tuple[int, float, float, float]:
    start = time.process_time()
    seconds, intake = timed(find_sources, [export], export.with_name("out"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return len(intake.sources), seconds, time.process_time() - start, peak


def _sorting(data: Path, folder: Path, files: int) -> None:
    canon = _unpacked(data / "dicom/canon.tar.xz", folder / "canon")
    _write_export(min(canon.rglob("*.dcm")), folder / "export", files)
    shutil.rmtree(canon)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        series, seconds, processor, peak = pool.submit(_sort, folder / "export").result()
    print(
        f"{files:,} files sorted into {series:,} series in {seconds:.1f} s ({processor:.1f} s of a processor), "
        f"in {peak:.2f} GB (target for 100,000: 60 s, 1 GB)."
    )


def main() -> None:
    args = arguments(__doc__, parts=[1, 2, 3], files=100_000)
    parts = {1: _folders, 2: _visit, 3: lambda data, folder: _sorting(data, folder, args.files)}
    for part in args.parts:
        with scratch() as folder:
            parts[part](args.data, folder)


if __name__ == "__main__":
    main()
