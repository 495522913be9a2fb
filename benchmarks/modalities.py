"""Edge leads of CT, PET and ASL scans against their person's MRI, and against the strangers of the real datasets."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common import span
from bids_sift.inference.identity.verdicts import weighed_lead
from bids_sift.settings import ScanSettings
from bids_sift.similarity.edges.comparison import compare_edges
from bids_sift.steps.loose_scans import compare_specimens, load_loose_scan

STRANGERS = ("protocols/sub-*/ses-1/anat/*", "oasis/sub-*/ses-1/anat/*ses-1_T1w", "tumours/sub-*/anat/*")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real scans")
    text = "a scan and an MRI of its person, both named with their BIDS suffixes"
    parser.add_argument("--pair", type=Path, nargs=2, action="append", required=True, help=text)
    args, settings = parser.parse_args(), ScanSettings()
    paths = [path for pattern in STRANGERS for path in sorted(args.data.glob(f"{pattern}.nii.gz"))]
    strangers = [load_loose_scan(path, settings).specimen for path in paths]
    for pair in args.pair:
        scan, mri = (load_loose_scan(path, settings).specimen for path in pair)
        if scan.likeness is None or mri.likeness is None:
            print(f"{pair[0].name}: it or its MRI did not align")
            continue
        evidence, verdict = compare_specimens(scan, mri)
        plain = compare_edges(scan.likeness, mri.likeness, thorough=True).lead
        bent = compare_edges(scan.likeness, mri.likeness, thorough=True, distorted=True).lead
        print(f"{pair[0].name}: {verdict}, lead {weighed_lead(evidence):.3f}; unweighted {plain:.3f}, bent {bent:.3f}")
        found = [compare_specimens(scan, other) for other in strangers]
        leads = [weighed_lead(evidence) for evidence, _ in found]
        print(f"  strangers: {span(leads)}, SD {np.std(leads):.3f}; verdicts {sorted({said for _, said in found})}")


if __name__ == "__main__":
    main()
