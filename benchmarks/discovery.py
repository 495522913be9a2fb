"""Time the search for scans in a large dataset: python benchmarks/discovery.py [PARTICIPANTS]."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

SEARCH = """
import sys
from pathlib import Path
from bids_sift.dataset.discovery import Selection, discover
root, masks, *labels = sys.argv[1:]
print(len(discover(Path(root), Selection(tuple(labels)), [Path(masks)] if masks else []).sources))
"""
SURVEY = """
import sys
from pathlib import Path
from bids_sift.dataset.discovery import Selection
from bids_sift.store.freshness import pair_with_dataset
print(len(pair_with_dataset(Path(sys.argv[1]), [], Selection()).unprocessed))
"""
FILES = ("anat/{}_T1w.nii.gz", "anat/{}_T1w.json", "anat/{}_T2w.nii.gz", "func/{}_task-rest_bold.nii.gz")


def build(root: Path, participants: int) -> None:
    """Empty files suffice, as only names are read."""
    (root / "dataset_description.json").write_text('{"Name": "Large", "BIDSVersion": "1.10.0"}')
    for number in range(participants):
        name = f"sub-{number:05}"
        mask = root / f"derivatives/masks/{name}/anat/{name}_desc-brain_mask.nii.gz"
        for path in (mask, *(root / name / file.format(name) for file in FILES)):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()


def main() -> None:
    participants = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    with tempfile.TemporaryDirectory() as root:
        build(Path(root), participants)
        masks = f"{root}/derivatives/masks"
        cases = {
            "one participant, with masks": [SEARCH, root, masks, "00000"],
            "all": [SEARCH, root, ""],
            "all, with masks": [SEARCH, root, masks],
            "the group level's walk": [SURVEY, root],
        }
        print(f"{participants} participants; each time includes starting Python")
        for title, arguments in cases.items():
            start = time.perf_counter()
            scans = subprocess.check_output([sys.executable, "-c", *arguments], text=True)
            print(f"{title:30}{time.perf_counter() - start:6.2f} s  {scans.strip():>6} scans")


if __name__ == "__main__":
    main()
