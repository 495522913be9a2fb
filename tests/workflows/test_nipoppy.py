from pathlib import Path

from nipoppy.pipeline_validation import check_pipeline_bundle

from bids_sift import __version__

BUNDLE = Path(__file__).parents[2] / "workflows" / "nipoppy"


def test_nipoppy_accepts_the_bundle(tmp_path, monkeypatch):
    """Nipoppy checks each file against its model, and the invocations against the descriptor."""
    monkeypatch.setenv("HOME", str(tmp_path))
    config = check_pipeline_bundle(BUNDLE, strict=True)
    assert ("bids_sift", __version__) == (config.NAME, config.VERSION)
    levels = {step.NAME: step.ANALYSIS_LEVEL.value for step in config.STEPS}
    assert levels == {"participant": "participant_session", "group": "group"}
