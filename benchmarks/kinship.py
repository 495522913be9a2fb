"""Relatives: simulated families and mirror images."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import PROGRAM, both_levels, run, scratch, table
from benchmarks.simulated import write_participants
from benchmarks.stored import cohort_in, pairs_of
from bids_sift.inference.kinship.closeness import measure_closeness
from bids_sift.inference.kinship.edge_closeness import measure_edges
from bids_sift.inference.prediction.portraits import read_portraits
from bids_sift.store.stored_scans import StoredScan


def joining(stored_scans: Sequence[StoredScan], related: dict[tuple[str, str], str]) -> None:
    """How far each kind of pair stands out, by the keypoints, by the edges and by both."""
    scans, pairs = [stored.scan for stored in stored_scans], pairs_of(stored_scans)
    vectors = read_portraits(scans, set(), lambda number: stored_scans[number].likeness(), False).vectors
    assert vectors is not None
    edges = measure_edges(vectors, pairs)
    alone = measure_closeness(scans, pairs, "geometry", related, set())
    joined = measure_closeness(scans, pairs, "geometry", related, set(), None, edges.excess, edges.asymmetry)
    measures = {"keypoints": alone.excess, "edges": edges.cosine[alone.scan_row], "joined": joined.excess}
    for kind in sorted(set(related.values())):
        kin, others = alone.labelled == kind, alone.labelled == "UR"
        gaps = (f"{name} {(v[kin].mean() - v[others].mean()) / v[others].std():.1f}" for name, v in measures.items())
        print(f"  {kind}, in standard deviations of strangers: {', '.join(gaps)}")
        print(
            f"    of {kin.sum()}, {joined.near[kin].sum()} are near and {joined.related[kin].sum()} would have a case"
        )


def families(made: Path) -> None:
    """Report on a copy of ``Versions.families``."""
    with scratch() as folder:
        _families(Path(shutil.copytree(made, folder / "families")))


def _families(folder: Path) -> None:
    """With true labels first, then with one full sibling filed under another family."""
    bids_dir, out_dir = folder / "bids", folder / "out"
    rows, group = table(bids_dir / "participants.tsv"), both_levels(bids_dir, out_dir)
    for label, measures in json.loads((group / "metrics.json").read_text())["relationship"].items():
        areas = (f"{name} {measures[name]['auc']:.3f}" for name in ("geometry", "edges", "excess") if name in measures)
        print(f"  {label}: AUC {', '.join(areas)}")
    cohort = cohort_in(folder)
    joining(cohort.stored_scans, cohort.labels.related)
    kin = [row for row in table(group / "relatives.tsv") if row["labelled"] != "UR"]
    print(f"  kind right for {sum(row['labelled'] == row['predicted_relationship'] for row in kin)} of {len(kin)}")
    print(f"  findings with true labels: {[row['kind'] for row in table(group / 'findings.tsv')]}")
    rows[2] |= {key: rows[6][key] for key in ("family_id", "mother_id", "father_id")}
    write_participants(bids_dir, rows)
    run([*PROGRAM, bids_dir, out_dir, "group"])
    print(f"  with {rows[2]['participant_id']} filed under {rows[2]['family_id']}:")
    for row in table(group / "findings.tsv"):
        print(f"    {row['kind']}: {row['participant_a']}, {row['participant_b']}")
