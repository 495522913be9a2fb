import json
import shutil
from pathlib import Path

from nipoppy.pipeline_validation import check_pipeline_bundle

from bids_sift import __version__
from bids_sift.files import write_text
from tests.support import finished, run_here, scan_path

BUNDLE = Path(__file__).parents[2] / "workflows" / "nipoppy"


def test_nipoppy_accepts_the_bundle(tmp_path, monkeypatch):
    """Nipoppy checks each file against its model, and the invocations against the descriptor."""
    monkeypatch.setenv("HOME", str(tmp_path))
    config = check_pipeline_bundle(BUNDLE, strict=True)
    assert ("bids_sift", __version__) == (config.NAME, config.VERSION)
    levels = {step.NAME: step.ANALYSIS_LEVEL.value for step in config.STEPS}
    assert levels == {"participant": "participant_session", "group": "group"}


def is_tracked(out, participant, session, tracker="tracker.json"):
    """As Nipoppy's tracker decides: every path must match a file."""
    text = (BUNDLE / tracker).read_text().replace("[[NIPOPPY_BIDS_PARTICIPANT_ID]]", f"sub-{participant}")
    paths = json.loads(text.replace("[[NIPOPPY_BIDS_SESSION_ID]]", f"ses-{session}"))["PATHS"]
    return all(any(out.glob(path)) for path in paths)


def test_sessions_are_tracked_one_by_one_also_where_they_have_no_name(tmp_path):
    bids, out = finished(tmp_path, ["01"])
    assert is_tracked(out, "01", "2") and not is_tracked(out, "01", "4") and not is_tracked(out, "01", "unnamed")
    (bids / "sub-20/anat").mkdir(parents=True)
    shutil.copy(scan_path(bids, "01"), bids / "sub-20/anat/sub-20_T1w.nii.gz")
    assert run_here(bids, out, "participant", "--participant-label", "20", "--session-label", "unnamed") == 0
    assert is_tracked(out, "20", "unnamed")
    scan_path(bids, "01", "2").write_text("broken")
    assert run_here(bids, out, "participant", "--participant-label", "01", "--session-label", "2") == 65
    assert is_tracked(out, "01", "1") and not is_tracked(out, "01", "2")


def test_a_session_with_only_eeg_is_done_and_the_group_level_is_until_a_scan_is_added(tmp_path):
    bids, out = finished(tmp_path, ["02", "03"])
    for participant in ("02", "20"):
        write_text(bids / f"sub-{participant}/ses-2/eeg/sub-{participant}_ses-2_task-rest_eeg.edf", "")
        assert run_here(bids, out, "participant", "--participant-label", participant, "--session-label", "2") == 0
        assert is_tracked(out, participant, "2") and not is_tracked(out, participant, "2", "tracker-group.json")
    assert run_here(bids, out, "group", "--checks", "identity") == 0
    assert run_here(bids, out, "participant") == 0
    assert is_tracked(out, "02", "1", "tracker-group.json")
    shutil.copy(scan_path(bids, "02"), scan_path(bids, "03"))
    assert run_here(bids, out, "participant") == 0
    assert not is_tracked(out, "02", "1", "tracker-group.json")
