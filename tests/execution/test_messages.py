import logging
import time

from bids_sift.execution.messages import gathered_notes, phases


def test_each_phase_tells_the_time_that_is_left_of_it(monkeypatch, caplog):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(logging.getLogger("bids_sift"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("bids_sift"), "propagate", False)
    with caplog.at_level(logging.INFO, "bids_sift"), phases({"Searching": 3, "Idling": 0, "Verifying": 2}) as advance:
        for seconds in (600, 600, 600, 20, 20):
            now[0] += seconds
            advance()
    assert caplog.messages == [
        "Searching: 33%, about 20 min left",
        "Searching: 66%, about 10 min left",
        "Searching: 100%",
        "Verifying: 50%, about 20 s left",
        "Verifying: 100%",
    ]


def test_like_notes_are_counted_past_the_first_few(monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("bids_sift"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("bids_sift"), "propagate", False)
    with caplog.at_level(logging.INFO, "bids_sift"), gathered_notes() as warn:
        for number in range(1200):
            warn(
                f"{number}.npy", f"The header is lost. Sizes of {number / 7:.1f} mm ({'up' * (number % 2)}) were used."
            )
        warn("last.nii", "The values are complex.")
    *first, other, total = caplog.messages
    assert len(first) == 3 and "last.nii" in other
    assert "1,200 scans" in total and total.endswith(": The header is lost.")
