"""A rerun reads only the participants who have changed, and finds what reading all of them finds."""

import os
import shutil
import threading
import time
from collections import Counter

import pytest

from bids_sift.dataset.sources import Selection
from bids_sift.labels.columns import LabelColumns
from bids_sift.repair import journal
from bids_sift.settings import GroupSettings, ScanSettings
from bids_sift.store import cohort_table, origins, unchanged
from bids_sift.store.cohort import load_cohort
from bids_sift.store.origins import Origin
from bids_sift.store.stamps import Stamp, map_patiently, take_stamp
from tests.support import SESSIONS, finished, run, run_here, scan_path, sidecar_path, stamps, table

EVERYONE = {f"sub-{label}" for label in SESSIONS}


@pytest.fixture
def read(monkeypatch):
    """The participants whose sidecars are read. Small cohorts get a table too."""
    names, reader = set(), origins.read_with_sidecar
    monkeypatch.setattr(cohort_table, "KEPT_FROM", 0)
    monkeypatch.setattr(unchanged, "_SKIPPED_FROM", 0)
    monkeypatch.setattr(origins, "read_with_sidecar", lambda *given: names.add(given[1].name) or reader(*given))
    return names


def loaded(bids, out, selection=Selection(modalities=())):  # noqa: B008 (frozen)
    time.sleep(0.03)  # a folder that has just changed gets no stamp
    cohort = load_cohort([Origin(out, bids_dir=bids, is_kept_current=True)], selection, GroupSettings(), LabelColumns())
    stored_scans = [repr(stored) for stored in (*cohort.stored_scans, *cohort.failed)]
    return stored_scans, cohort.notes, cohort.gaps, cohort.unchecked


def pieces(out):
    return sorted(out.glob("group/index/cohort/*.npz"))


def replace_image(bids, out):
    status = scan_path(bids, "02").stat()
    shutil.copy(scan_path(bids, "03"), scan_path(bids, "02"))
    os.utime(scan_path(bids, "02"), ns=(status.st_atime_ns, status.st_mtime_ns))


def add_visit(bids, out):
    scan_path(bids, "02", "2").parent.mkdir(parents=True)
    shutil.copy(scan_path(bids, "03"), scan_path(bids, "02", "2"))


CHANGES = {
    "image replaced under its old date": replace_image,
    "image deleted": lambda bids, out: scan_path(bids, "02").unlink(),
    "participant deleted": lambda bids, out: shutil.rmtree(bids / "sub-02"),
    "visit added": add_visit,
    "sidecar damaged": lambda bids, out: sidecar_path(out, "02").write_text("{"),
    "keypoints cut": lambda bids, out: sidecar_path(out, "02").with_suffix(".npz").write_bytes(b"PK"),
    "outputs deleted": lambda bids, out: shutil.rmtree(out / "sub-02"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_noticed_and_nobody_else_is_read(tmp_path, read, change):
    bids, out = finished(tmp_path)
    before = loaded(bids, out)
    assert read == EVERYONE
    read.clear()
    assert loaded(bids, out) == before and not read
    CHANGES[change](bids, out)
    after = loaded(bids, out)
    assert after != before and read <= {"sub-02"}
    assert loaded(bids, out) == after
    shutil.rmtree(out / "group")
    assert loaded(bids, out) == after


def test_new_facts_and_narrower_modes_are_read_once(tmp_path, read):
    bids, out = finished(tmp_path)
    before = loaded(bids, out)
    scan_path(bids, "02").with_name("sub-02_ses-1_T1w.json").write_text('{"InstitutionName": "Sankt Olav"}')
    scan_path(bids, "03").chmod(0o600)
    read.clear()
    after = loaded(bids, out)
    assert "Sankt Olav" in str(after) and after != before and read == {"sub-02", "sub-03"}
    read.clear()
    assert loaded(bids, out) == after and not read


def test_a_damaged_table_or_another_selection_only_costs_time(tmp_path, read):
    bids, out = finished(tmp_path)
    whole = loaded(bids, out)
    content = bytearray((piece := pieces(out)[0]).read_bytes())
    for damaged in (content[:100], bytes(len(content)), content.replace(b"sub-02_ses", b"sub-09_ses")):
        piece.write_bytes(damaged)
        assert loaded(bids, out) == whole
        (piece,) = pieces(out)
    assert len(loaded(bids, out, Selection(("01", "02")))[0]) == 4
    assert len(loaded(bids, out, Selection(sessions=("2", "3")))[0]) == 2
    (bids / ".bidsignore").write_text("sub-02")
    assert len(loaded(bids, out)[0]) == len(whole[0]) - 1


def test_daily_visits_leave_few_pieces_with_no_path_of_this_machine(tmp_path, read, monkeypatch):
    monkeypatch.setattr(cohort_table, "_MOST_THIN", 2)
    bids, out = finished(tmp_path)
    whole = loaded(bids, out)
    for label in ("02", "03", "04", "05"):
        os.utime(sidecar_path(out, label))
        assert loaded(bids, out) == whole and len(pieces(out)) <= 2
    assert not any(str(tmp_path).encode() in piece.read_bytes() for piece in pieces(out))


def test_the_participant_level_passes_over_the_unchanged_and_leaves_the_table_alone(tmp_path, read, capsys):
    bids, out = finished(tmp_path)
    loaded(bids, out)

    def looked_at(settings=ScanSettings()):  # noqa: B008 (frozen)
        return (
            unchanged.skip_unchanged_participants(bids, out, Selection(), settings).selection.participant_ids
            or EVERYONE
        )

    assert looked_at() == {"sub-01"} and looked_at(ScanSettings("none")) == EVERYONE
    (bids / "sub-empty").mkdir()
    assert looked_at() == {"sub-01", "sub-empty"}
    (bids / "sub-empty").rmdir()
    add_visit(bids, out)
    (out / "sub-04.html").unlink()
    loaded(bids, out)
    assert looked_at() == {"sub-02", "sub-04"}
    before = stamps(out / "group", "*")
    assert run_here(bids, out, "participant") == 0
    assert "8 more scans are finished" in capsys.readouterr().out and stamps(out / "group", "*") == before
    assert run_here(bids, out, "group", "--checks", "identity") == 0
    assert "identical_images" in {row["kind"] for row in table(out / "group" / "findings.tsv")}


@pytest.mark.parametrize(
    ("moment", "moved", "again"), [(600, None, set()), (600, "05", {"sub-05"}), (0, None, EVERYONE)]
)
def test_one_look_at_a_folder_serves_both_levels_unless_it_may_have_changed(
    tmp_path, read, monkeypatch, moment, moved, again
):
    bids, out = finished(tmp_path)
    loaded(bids, out)
    (out / "sub-04.html").unlink()
    scan_path(bids, "02").unlink()
    looks, holds = Counter(), Stamp.holds

    def counted(stamp, root, name):
        looks[name] += root == out
        return holds(stamp, root, name)

    monkeypatch.setattr(Stamp, "holds", counted)
    monkeypatch.setattr(unchanged, "_MOMENT_S", moment)
    if moved:
        monkeypatch.setattr(journal, "history", lambda root: [(0.0, {f"sub-{moved}/a.nii": f"sub-{moved}/b.nii"})])
    assert run_here(bids, out, "participant", "group", "--checks", "identity") == 0
    assert {name for name, count in looks.items() if count > 1} == {"sub-02", "sub-04", *again}
    expected = table(out / "group" / "scans.tsv")
    shutil.rmtree(out / "group")
    assert run_here(bids, out, "group", "--checks", "identity") == 0
    assert table(out / "group" / "scans.tsv") == expected


def test_workers_read_what_one_process_reads_also_by_relative_paths(tmp_path, monkeypatch, capsys):
    finished(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert run_here("bids", "out", "group", "--checks", "identity") == 0
    expected = (tmp_path / "out/group/scans.tsv").read_text()
    monkeypatch.setattr(cohort_table, "_PIECE", 3)
    assert run("bids", "out", "group", "--checks", "identity") == 0
    assert "Reading the scans' outputs: 3 of 3" in capsys.readouterr().err
    assert (tmp_path / "out/group/scans.tsv").read_text() == expected


def test_a_folder_that_has_just_changed_gets_no_stamp(tmp_path, monkeypatch):
    (tmp_path / "sub-01").mkdir()
    made = (tmp_path / "sub-01").stat().st_ctime_ns
    for later, holds in ((1_000_000, False), (3_000_000_000, True)):
        monkeypatch.setattr(time, "time_ns", lambda later=later: made + later)
        assert take_stamp(tmp_path, "sub-01", ()).holds(tmp_path, "sub-01") == holds


def test_a_slow_file_system_is_asked_by_many_at_once_and_answers_in_order():
    threads = set()

    def ask(number):
        threads.add(threading.get_ident())
        return time.sleep(0.002) or number

    assert map_patiently(ask, range(120)) == list(range(120)) and len(threads) > 2
