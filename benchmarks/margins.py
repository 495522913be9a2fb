"""The keypoints on real scans with no mask given: margins beside two baselines, alignment, masks and mirror twins."""

from collections import Counter
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks.common import add_scan, arguments, both_levels, run, scratch, span, table, volume_of
from benchmarks.studies import stored_scans_of
from bids_sift.keypoints.volume import Volume, isotropic, resampled
from bids_sift.registration.mni import mni_template, mni_volume
from bids_sift.scans.images import save_image
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.edges.comparison import MIRROR
from bids_sift.similarity.search.jaccard import jaccard_matrix
from bids_sift.similarity.shared_keypoints import compare_keypoints


def margin(name: str, nearness: np.ndarray, same: np.ndarray) -> None:
    """How far the weakest pair of one person lies from the nearest strangers."""
    weakest, strangers = nearness[same].min(), nearness[~same]
    gap = (weakest - strangers.max()) / strangers.std()
    print(f"  {name:34} same >= {weakest:7.3f}, others <= {strangers.max():7.3f}, gap {gap:+5.1f} SD of the others")


def peer_log_jaccard(volumes: Iterable[Volume], folder: Path, extract: Path, match: Path) -> np.ndarray:
    """The authors' two programs, with their k of 30. They weigh locations, so the volumes must be aligned."""
    names = []
    for volume in volumes:
        names.append(f"{len(names)}.key")
        save_image(volume, folder / "aligned.nii")
        run([extract, "-w", folder / "aligned.nii", folder / names[-1]])
    (folder / "list.txt").write_text("".join(f"{name}\n" for name in names))
    run([match, "-n", 30, "-f", "list.txt"], cwd=folder)
    votes = np.loadtxt(folder / "matching_votes.txt", comments=None, usecols=range(len(names)), max_rows=len(names))
    counts = np.array(
        [int(line.split()[-1]) for line in (folder / "feature_count.txt").read_text().splitlines() if line]
    )
    votes = (votes + votes.T) / 2 + 1e-9
    return np.log(votes / (counts[:, None] + counts - votes))


def oasis_margins(data: Path, folder: Path, extract: Path, match: Path) -> None:
    """Larger is nearer in every line."""
    stored_scans = stored_scans_of(both_levels(data / "oasis", folder / "oasis").parent)
    paths = [data / "oasis" / stored.source.split(":", 2)[2] for stored in stored_scans]
    a, b = np.triu_indices(len(stored_scans), 1)
    same = np.array([x.scan.participant == y.scan.participant for x, y in combinations(stored_scans, 2)])
    print(f"oasis: {same.sum()} pairs of one person, {(~same).sum()} of two")
    evidence = [compare_keypoints(x.keypoints(), y.keypoints()) for x, y in combinations(stored_scans, 2)]
    margin("shared fraction", np.array([found.fraction for found in evidence]), same)
    for formulas in ("tuned", "printed"):
        jaccard = jaccard_matrix([stored.in_atlas() for stored in stored_scans], SimilaritySettings(formulas=formulas))
        margin(f"log J, {formulas}", np.log(jaccard[a, b]), same)
    volumes = [(volume_of(path), stored.to_atlas) for path, stored in zip(paths, stored_scans, strict=True)]
    fine, coarse = mni_volume(), mni_template().depth
    aligned = [Volume(volume.data, to_atlas @ volume.affine) for volume, to_atlas in volumes]
    on_template = (resampled(volume, fine.data.shape, fine.affine) for volume in aligned)
    margin("log J, featMatchMultiple", peer_log_jaccard(on_template, folder, extract, match)[a, b], same)
    images = [resampled(volume, coarse.data.shape, coarse.affine).data[coarse.data > 0] for volume in aligned]
    margin("correlation of the aligned images", np.corrcoef(images)[a, b], same)


def summarise(name: str, group: Path) -> None:
    """Alignment, verdicts and findings of one run."""
    scans, pairs = table(group / "scans.tsv"), table(group / "pairs.tsv")
    print(f"{name}: {sum(row['status'] == 'ok' for row in scans)} of {len(scans)} aligned")
    print(f"  correlation {span([float(row['alignment_correlation']) for row in scans], 2)}")
    for label in sorted({row["labelled"] for row in pairs}):
        rows = [row for row in pairs if row["labelled"] == label and row["shared_fraction"] != "n/a"]
        print(
            f"  {label}: shared {span([float(row['shared_fraction']) for row in rows])}; "
            f"{dict(Counter(row['predicted'] for row in rows))}"
        )
    print(f"  findings: {dict(Counter(row['kind'] for row in table(group / 'findings.tsv')))}")


def mask_overlap(dataset: Path, out_dir: Path) -> None:
    """Dice of the built-in masks with those provided."""
    dice = []
    for stored in stored_scans_of(out_dir):
        (given,) = dataset.glob(f"derivatives/masks/**/{stored.files.entities}_desc-brain_mask.nii.gz")
        ours, theirs = volume_of(stored.files.mask).data > 0, volume_of(given).data > 0
        dice.append(2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()))
    print(f"  mask Dice {span(dice)}")


def mirror_twins(dataset: Path, folder: Path) -> None:
    """Each person's first scan, and its mirror image under another id."""
    bids_dir = folder / f"mirror-{dataset.name}"
    for person in sorted(dataset.glob("sub-*/")):
        path = sorted(person.glob("**/*_T1w.nii.gz"))[0]
        volume = volume_of(path)
        add_scan(bids_dir, person.name, path)
        add_scan(bids_dir, f"{person.name}m", Volume(volume.data, MIRROR @ volume.affine))
    group = both_levels(bids_dir, bids_dir / "derivatives" / "out")
    first = [row for row in table(group / "relatives.tsv") if row["rank"] == "1"]
    hits = sum(row["participant_id"].removesuffix("m") == row["candidate"].removesuffix("m") for row in first)
    twins = [row for row in table(group / "pairs.tsv") if row["scan_a"] == row["scan_b"].replace("m_ses", "_ses")]
    print(
        f"mirror twins of {dataset.name}: nearest for {hits} of {len(first)}; "
        f"{dict(Counter(r['predicted'] for r in twins))}"
    )
    print(f"  shared {span([float(row['shared_fraction']) for row in twins])}")


def main() -> None:
    """Runs the program itself wherever it can."""
    args = arguments(__doc__, "featextract", "featmatchmultiple")
    with scratch() as folder:
        oasis_margins(args.data, folder, args.featextract, args.featmatchmultiple)
        summarise("oasis", folder / "oasis" / "group")
        for name in ("ixi", "clinical"):
            summarise(name, both_levels(args.data / name, folder / name))
            mask_overlap(args.data / name, folder / name)
        summarise(
            "ixi with its masks",
            both_levels(args.data / "ixi", folder / "masked", "--derivatives", args.data / "ixi/derivatives/masks"),
        )
        summarise("contrasts", both_levels(args.data / "contrasts", folder / "contrasts", "--modalities", "T1w", "T2w"))
        head_at_two_resolutions(args.data / "volumes", folder)
        for name in ("oasis", "ixi"):
            mirror_twins(args.data / name, folder)


def head_at_two_resolutions(volumes: Path, folder: Path) -> None:
    """One scan as three sessions: stripped with its own mask, whole, and whole at 2 mm."""
    head, bids_dir = volume_of(volumes / "head_T1w.nii.gz"), folder / "head"
    versions = {
        "stripped": head.masked(volume_of(volumes / "head_mask.nii.gz").data > 0),
        "whole": head,
        "coarse": isotropic(head, 2.0),
    }
    for session, volume in versions.items():
        add_scan(bids_dir, "sub-1", volume, session)
    for row in table(both_levels(bids_dir, folder / "head-out") / "pairs.tsv"):
        print(f"{row['scan_a']}, {row['scan_b']}: {row['predicted']}, shared {row['shared_fraction']}")


if __name__ == "__main__":
    main()
