"""Packs on real scans: their size, whether they match as output folders do, and how much of a brain they show.

    python -m benchmarks.packs DATA WORK

WORK keeps an output folder for each dataset, and gets a picture of what can be drawn from a pack.
"""

import argparse
import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import PROGRAM, run, scratch, span, table, volume_of
from bids_sift.dataset.sources import Selection
from bids_sift.inference.identity.verdicts import judge
from bids_sift.inference.identity.witnesses import Specimen, examine
from bids_sift.keypoints.volume import sample
from bids_sift.registration.mni import mni_template
from bids_sift.registration.solvers import apply
from bids_sift.steps.export import export
from bids_sift.store.derivatives import split_uri
from bids_sift.store.origins import Origin, selected_stored_scans
from bids_sift.store.packs import read_pack
from bids_sift.store.stored_scans import StoredScan

DATASETS = ("oasis", "protocols", "contrasts", "tumours", "epi", "diffusion")


def _stored(out_dir: Path) -> list[StoredScan]:
    return [stored for stored in selected_stored_scans(Origin(out_dir), Selection(modalities=())) if not stored.error]


def _exported(out_dir: Path, pack_dir: Path) -> dict[str, str]:
    """Each scan's name by its name in the pack."""
    key = export(out_dir, pack_dir, pack_dir.with_suffix(".tsv")).key
    return {row["scan_code"]: row["scan"] for row in table(key)}


def _verdict(own: StoredScan, other: StoredScan) -> tuple[str, float | None, int]:
    """Under two ids, as in two studies."""
    a, b = (
        Specimen(replace(stored.scan, participant=who), stored.keypoints(), stored.to_atlas, stored.likeness())
        for stored, who in ((own, "a"), (other, "b"))
    )
    found = examine(a, b)
    return judge(found, a.scan, b.scan), found.edge_lead, found.shared


def _drawn(packed: StoredScan, image: Path) -> tuple[float, float]:
    """How well the pack's brain correlates with the scan, and how far it reaches beyond the template's brain."""
    likeness = packed.likeness()
    assert likeness is not None
    inside = likeness.brain.data > 0
    points = apply(likeness.brain.affine, np.argwhere(inside))
    correlation = np.corrcoef(likeness.brain.data[inside], sample(volume_of(image), points))[0, 1]
    return float(correlation), -float(sample(mni_template().depth, apply(likeness.to_atlas, points), 0.0).min())


def _picture(packed: StoredScan, path: Path) -> None:
    import matplotlib.pyplot as plt

    likeness = packed.likeness()
    assert likeness is not None
    brain = likeness.brain.data
    depth = (brain > 0).argmax(axis=0)
    under = np.take_along_axis(brain, np.minimum(depth + 3, len(brain) - 1)[None], 0)[0] * brain.any(axis=0)
    views = [*(brain.take(brain.shape[axis] * 3 // 5, axis) for axis in range(3)), under]
    for axes, view in zip(plt.subplots(1, 4, figsize=(12, 3.4), layout="tight")[1], views, strict=True):
        axes.imshow(view.T, "gray", origin="lower", interpolation="bicubic")
        axes.set_axis_off()
    plt.savefig(path)


def by_pairs(data: Path, work: Path, folder: Path) -> None:
    """Hold every scan against each other one of its person, once from the folder and once from the pack."""
    sizes, pairs, drawn = [], [], []
    for name in DATASETS:
        names, stored = _exported(work / name, folder / name), _stored(work / name)
        packed = {names[own.scan.name]: own for own in read_pack(folder / name)[0]}
        sizes += [
            sum(p.stat().st_size for p in own.files.folder.glob(f"{own.files.entities}_*")) for own in packed.values()
        ]
        for a, b in itertools.combinations(stored, 2):
            if a.scan.participant == b.scan.participant:
                pairs.append((a.scan.contrast != b.scan.contrast, _verdict(a, b), _verdict(a, packed[b.scan.name])))
        for own in (own for own in stored if own.scan.contrast == "T1w"):
            drawn.append(_drawn(packed[own.scan.name], data / name / split_uri(own.source)[1]))
        if name == "oasis":
            _picture(packed[stored[0].scan.name], work / "drawn.png")
    print(f"kB for each scan: {span(np.array(sizes) / 1000, 0)}")
    print(
        f"{len(pairs)} pairs of one person, {sum(across for across, *_ in pairs)} across contrasts: "
        f"{sum(a == b for _, a, b in pairs)} have the same verdict, lead and shared keypoints from the pack; "
        f"{sum(b[0] in ('same', 'identical') for *_, b in pairs)} are found"
    )
    print(f"T1w brains in the pack correlate with their scans by {span([r for r, _ in drawn], 2)}")
    print(f"and reach beyond the template's brain by {span([mm for _, mm in drawn], 1)} mm")


def _halves(out_dir: Path, folder: Path) -> tuple[Path, Path]:
    """Two studies without datasets: one with the first scan of each person, and one with all the others."""
    halves, seen = (folder / f"{out_dir.name}-first", folder / f"{out_dir.name}-rest"), set()
    for stored in _stored(out_dir):
        half = halves[stored.scan.participant in seen] / stored.files.folder.relative_to(out_dir.absolute())
        seen.add(stored.scan.participant)
        half.mkdir(parents=True, exist_ok=True)
        for path in (stored.files.sidecar, stored.files.keypoints, stored.files.likeness):
            shutil.copy(path, half)
    return halves


def by_command(work: Path, folder: Path) -> None:
    """Pool the other halves of all datasets with the first, once as output folders and once as packs."""
    halves = {name: _halves(work / name, folder) for name in DATASETS}
    firsts = [f"{name}={first}" for name, (first, _) in halves.items() if name != DATASETS[0]]
    names = {name: _exported(rest, rest.with_name(f"{name}-pack")) for name, (_, rest) in halves.items()}
    (folder / "bids").mkdir()
    found = []
    for kind in ("rest", "pack"):
        own = shutil.copytree(halves[DATASETS[0]][0], folder / f"with-{kind}")
        pools = [f"{name}2={folder / f'{name}-{kind}'}" for name in DATASETS]
        run([*PROGRAM, folder / "bids", own, "group", "--checks", "identity", "--nprocs", 1, "--pool", *firsts, *pools])
        people: dict[str, set[str]] = {}
        for row in table(own / "group/scans.tsv"):
            study, _, scan = row["scan"].rpartition(":")
            people.setdefault(row["person"], set()).add(f"{study}:{names.get(study[:-1], {}).get(scan, scan)}")
        found.append(sorted(map(sorted, people.values())))
    counts = f"{sum(map(len, found[0]))} scans are {len(found[0])} people with folders, and {len(found[1])} with packs"
    print(f"With --pool, {counts}; the very same ones: {found[0] == found[1]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real scans")
    parser.add_argument("work", type=Path, help="a folder for the outputs, which are used again")
    args = parser.parse_args()
    for name in (name for name in DATASETS if not (args.work / name).exists()):
        run([*PROGRAM, args.data / name, args.work / name, "participant"])
    with scratch() as folder:
        by_pairs(args.data, args.work, folder)
        by_command(args.work, folder)


if __name__ == "__main__":
    main()
