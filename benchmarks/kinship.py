"""Relatives: simulated families, mirror images, and cohorts with a few people from another scanner."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import PROGRAM, both_levels, run, table
from benchmarks.simulated import simulate_families, write_participants
from benchmarks.stored import cohort_in, pairs_of
from bids_sift.inference.kinship.closeness import measure_closeness
from bids_sift.inference.kinship.edge_closeness import measure_edges
from bids_sift.inference.prediction.portraits import read_portraits
from bids_sift.store.records import Record


def joining(records: Sequence[Record], related: dict[tuple[str, str], str]) -> None:
    """How far each kind of pair stands out, by the keypoints, by the edges and by both."""
    scans, pairs = [record.scan for record in records], pairs_of(records)
    vectors = read_portraits(scans, set(), lambda number: records[number].likeness(), False).vectors
    assert vectors is not None
    edges = measure_edges(vectors, pairs)
    alone, joined = (measure_closeness(scans, pairs, "geometry", related, set(), None, e) for e in (None, edges.excess))
    measures = {"keypoints": alone.excess, "edges": edges.cosine[alone.scan_row], "joined": joined.excess}
    for kind in sorted(set(related.values())):
        kin, others = alone.labelled == kind, alone.labelled == "UR"
        gaps = (f"{name} {(v[kin].mean() - v[others].mean()) / v[others].std():.1f}" for name, v in measures.items())
        found = f"{alone.related[kin].sum()} and {joined.related[kin].sum()} of {kin.sum()}"
        print(
            f"  {kind}, in standard deviations of strangers: {', '.join(gaps)}; related without and with edges: {found}"
        )


def families(brains: list[Path], folder: Path) -> None:
    """With true labels first, then with one full sibling filed under another family."""
    bids_dir, out_dir = folder / "bids", folder / "out"
    rows = simulate_families(bids_dir, brains)
    write_participants(bids_dir, rows)
    group = both_levels(bids_dir, out_dir)
    for label, measures in json.loads((group / "metrics.json").read_text())["relationship"].items():
        areas = (f"{name} {measures[name]['auc']:.3f}" for name in ("geometry", "edges", "excess") if name in measures)
        print(f"  {label}: AUC {', '.join(areas)}")
    cohort = cohort_in(folder)
    joining(cohort.records, cohort.labels.related)
    kin = [row for row in table(group / "relatives.tsv") if row["labelled"] != "UR"]
    print(f"  kind right for {sum(row['labelled'] == row['predicted_relationship'] for row in kin)} of {len(kin)}")
    print(f"  findings with true labels: {[row['kind'] for row in table(group / 'findings.tsv')]}")
    rows[2] |= {key: rows[6][key] for key in ("family_id", "mother_id", "father_id")}
    write_participants(bids_dir, rows)
    run([*PROGRAM, bids_dir, out_dir, "group"])
    print(f"  with {rows[2]['participant_id']} filed under {rows[2]['family_id']}:")
    for row in table(group / "findings.tsv"):
        print(f"    {row['kind']}: {row['participant_a']}, {row['participant_b']}")


def mixed(folder: Path, hosts: Sequence[str], guests: dict[str, list[str]], planted: tuple[str, str]) -> None:
    """The group level on ``hosts``, a planted pair of siblings, and some guests from each other scanner."""
    rng = np.random.default_rng(0)
    for source, count, size in (("oasis", 3, len(hosts)), ("oasis", 8, 40), ("protocols", 3, 20), ("protocols", 4, 40)):
        chosen = [*rng.choice(hosts, size, replace=False), *rng.choice(guests[source], count, replace=False), *planted]
        run([*PROGRAM, folder / "bids", folder / "out", "group", "--participant-label", *chosen])
        rows = [row for row in table(folder / "out/group/findings.tsv") if row["kind"] != "label_mismatch"]
        sibling = [row["kind"] for row in rows if {row["participant_a"], row["participant_b"]} == set(planted)]
        print(f"  {size + 1} of ixi and {count} of {source}: {len(rows) - len(sibling)} false; the sibling: {sibling}")
