import subprocess
import sys
from pathlib import Path

from bids_sift.demo.cohort import found

SCRIPT = Path(__file__).parents[2] / "workflows" / "embed.py"


def test_stages_run_inside_another_workflow_and_feed_its_node(three_scans, sealed):
    folder = three_scans.parent
    command = [sys.executable, SCRIPT, "bids", "out", "work"]
    done = subprocess.run(command, cwd=folder, env=sealed, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert found(folder / "out") == {("same_person_different_ids", "sub-01_ses-1_T1w", "sub-02_ses-1_T1w")}
    assert (folder / "work" / "note.txt").read_text().startswith("findings: 1\n")
    assert len(list(folder.glob("out/sub-*.html"))) == 3
