import subprocess
from pathlib import Path

from bids_sift.demo.cohort import found

ROOT = Path(__file__).parents[2]


def test_bosh_runs_both_levels_from_the_invocations(three_scans, sealed):
    folder = three_scans.parent
    for level in ("participant", "group"):
        files = [ROOT / "descriptor.json", ROOT / "workflows" / "boutiques" / f"{level}.json"]
        command = ["bosh", "exec", "launch", "--no-container", "--skip-data-collection", *files]
        done = subprocess.run(command, cwd=folder, env=sealed, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        assert len(list(folder.glob("out/sub-*/ses-1/anat/*_keypoints.npz"))) == 3
        assert (folder / "out" / "group.html").exists() == (level == "group")
    assert found(folder / "out") == {("same_person_different_ids", "sub-01_ses-1_T1w", "sub-02_ses-1_T1w")}
