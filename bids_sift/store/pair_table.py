"""``pairs.tsv``."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.graphs import Pair, components
from bids_sift.inference.identity.judging import reasons
from bids_sift.inference.identity.verdicts import IDENTICAL, SAME, UNDETERMINED, predicted
from bids_sift.inference.prediction.contrast import Contrast
from bids_sift.settings import KERNELS
from bids_sift.similarity.search.jaccard import nearest_rows
from bids_sift.similarity.search.shards import ALL_PAIRS_UP_TO
from bids_sift.store.tsv import Row, write_tsv

LISTED_NEAREST = 50
_BATCH = 50_000

PAIRS = {
    "scan_a": "First scan",
    "scan_b": "Second scan",
    "jaccard": "Soft Jaccard index; n/a between contrasts",
    "distance": "-log(jaccard); it depends on the cohort",
    "shared_fraction": "Share of the smaller scan's places that agree within 2 mm; n/a if not compared",
    "labelled": "SM same participant, MZ, DZ, FS, HS, SIB (one family, kind unknown) or UR",
    "predicted": "identical, same, mirrored, related, unrelated or undetermined",
    "shared_places": "Number of places that agree",
    "mirrored_fraction": "shared_fraction with one scan flipped left to right",
    "kernel": "The kernel behind jaccard: appearance where a scan did not align",
    "edge_agreement": "How well the directions of the edges agree: 0 by chance, 1 at best; n/a without likenesses",
    "edge_lead": "edge_agreement less that with one scan flipped left to right: about 0 for two people",
    "sketch_cosine": "The cosine of the sketches, where that alone confirmed a pair in a large cohort; else n/a",
    "reason": "Why the pair is undetermined; else n/a",
    "detail_correlation": "That of the fine detail of two scans that matched as volumes; else n/a",
}
_NOT_COMPARED = "The two were not compared with each other, and no other scan ties them."


def pair_reasons(analysis: Analysis) -> dict[Pair, str]:
    """Why compared pairs were left open. The ids that sketches alone have confirmed have no bearing on that."""
    scans, evidence = analysis.scans, analysis.evidence
    compared = {scans[n].participant for pair, found in evidence.items() if found.sketch is None for n in pair}
    own = {pair: found for pair, found in evidence.items() if scans[pair[0]].participant in compared}
    return reasons(scans, own, analysis.labels.related)


def _pair_row(
    analysis: Analysis, pair: Pair, labelled: str, related: bool, person: Sequence[int], why: Mapping[Pair, str]
) -> Row:
    verdict, evidence = analysis.verdicts.get(pair), analysis.evidence.get(pair)
    if verdict is None and person[pair[0]] == person[pair[1]]:
        verdict = SAME
    elif verdict is None and labelled == "SM":
        verdict = UNDETERMINED
    row: Row = {
        "scan_a": analysis.scans[pair[0]].name,
        "scan_b": analysis.scans[pair[1]].name,
        "labelled": labelled,
        "predicted": predicted(verdict, related),
    }
    if row["predicted"] == UNDETERMINED:
        row["reason"] = why.get(pair) if evidence else _NOT_COMPARED
    if evidence and evidence.sketch is not None:
        row["sketch_cosine"] = evidence.sketch
    elif evidence and evidence.volume:
        row |= {"shared_fraction": evidence.fraction, "detail_correlation": evidence.volume.correlation}
    elif evidence:
        row |= {
            "shared_fraction": evidence.fraction,
            "shared_places": evidence.shared,
            "mirrored_fraction": evidence.mirror_fraction,
            "edge_agreement": evidence.edge_agreement,
            "edge_lead": evidence.edge_lead,
        }
    return row


def _listed(analysis: Analysis, contrast: Contrast) -> np.ndarray:
    pairs = contrast.pairs
    if pairs.n_scans <= ALL_PAIRS_UP_TO:
        return np.arange(len(pairs.a))
    nearest = nearest_rows(pairs.a, pairs.b, pairs.distance(analysis.kernel), LISTED_NEAREST)[2]
    compared = np.array(list(analysis.verdicts), int).reshape(-1, 2)
    compared = np.searchsorted(contrast.members, compared[np.isin(compared, contrast.members).all(axis=1)])
    rows = np.unique(np.r_[nearest, np.flatnonzero(contrast.labelled != "UR"), pairs.find(*compared.T)])
    return rows[rows >= 0]


def _pair_rows(analysis: Analysis) -> Iterator[Row]:
    """The pairs within each contrast, then the other compared ones."""
    scans, remaining, why = analysis.scans, set(analysis.verdicts), pair_reasons(analysis)
    unflipped = (pair for pair, verdict in analysis.verdicts.items() if verdict in (SAME, IDENTICAL))
    person = components(len(scans), unflipped).tolist()
    for contrast in analysis.contrasts:
        pairs, listed = contrast.pairs, _listed(analysis, contrast)
        related = np.append(contrast.closeness.related, False)[contrast.closeness.of_scans]
        columns = (
            contrast.members[pairs.a],
            contrast.members[pairs.b],
            pairs.jaccard[:, KERNELS.index(analysis.kernel)],
            pairs.distance(analysis.kernel),
            contrast.labelled,
            related,
        )
        for rows in np.array_split(listed, len(listed) // _BATCH + 1):
            for a, b, jaccard, distance, labelled, kin in zip(*(c[rows].tolist() for c in columns), strict=True):
                remaining.discard((a, b))
                by_appearance = analysis.kernel == "geometry" and not (scans[a].aligned and scans[b].aligned)
                kernel = "appearance" if by_appearance else analysis.kernel
                yield _pair_row(analysis, (a, b), labelled, kin, person, why) | {
                    "jaccard": jaccard,
                    "distance": distance,
                    "kernel": kernel,
                }
    for a, b in sorted(remaining):
        first, second = sorted((scans[a].participant, scans[b].participant))
        labelled = "SM" if first == second else analysis.labels.related.get((first, second), "UR")
        yield _pair_row(analysis, (a, b), labelled, False, person, why)


def write_pair_table(folder: Path, analysis: Analysis) -> None:
    """Write the table and its sidecar."""
    write_tsv(folder / "pairs.tsv", _pair_rows(analysis), PAIRS)
