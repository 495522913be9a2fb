from concurrent.futures import ThreadPoolExecutor

from benchmarks.interruptions import differences
from bids_sift.dataset.discovery import discover
from bids_sift.dataset.sources import Selection
from bids_sift.settings import ScanSettings
from bids_sift.steps import scan as scan_step
from bids_sift.store.finished import is_finished
from tests.support import NO_WORKERS, SESSIONS, dataset, finished, reference, run, run_here, run_together


def run_at_once(bids, out, work, selections):
    calls = [(bids, out, "participant", "--nprocs", 1, "-w", work, *NO_WORKERS, *selection) for selection in selections]
    assert run_together(calls) == [0] * len(calls)
    assert not list(work.iterdir())


def test_eight_participant_jobs_give_the_files_of_one(tmp_path):
    bids, out = dataset(tmp_path / "bids"), tmp_path / "out"
    run_at_once(bids, out, tmp_path / "work", [("--participant-label", label) for label in SESSIONS])
    assert run(bids, out, "group", "--nprocs", 1) == 0  # the reference had every processor
    assert differences(out, reference()) == []


def test_session_jobs_give_the_files_of_one_and_a_whole_report(tmp_path):
    bids, out = dataset(tmp_path / "bids", ["01"]), tmp_path / "out"
    run_at_once(bids, out, tmp_path / "work", [("--session-label", label) for label in SESSIONS["01"]])
    assert differences(out, finished(tmp_path / "one job", ["01"])[1]) == []
    report = (out / "sub-01.html").read_text()
    assert all(f"sub-01_ses-{label}_T1w" in report for label in SESSIONS["01"])


def test_a_job_that_repeats_anothers_scan_never_takes_its_files_away(tmp_path):
    bids, out = dataset(tmp_path / "bids", ["02"]), tmp_path / "out"
    assert run_here(bids, out, "participant") == 0
    (source,), seen = discover(bids, Selection()).sources, set()
    with ThreadPoolExecutor() as pool:
        late = pool.submit(scan_step.process_scan, source, out, ScanSettings())
        while not late.done():
            seen.add(is_finished(source, out, ScanSettings()))
    assert (late.result(), seen) == ("", {True})
