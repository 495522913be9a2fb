"""A rerun opens the raw files of old cases only if they have changed."""

import os
import shutil
import time

import pytest

from bids_sift.repair import offers
from bids_sift.repair.offers import read_offers
from bids_sift.steps import results
from tests.support import finished, run_here, scan_path


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """Run the group level, and give the files that it sampled and the fingerprints of its cases."""
    bids, out = finished(tmp_path, ["02", "03", "04"])
    shutil.copy(scan_path(bids, "03"), scan_path(bids, "02"))
    assert run_here(bids, out, "participant") == 0
    sampled, sample_of = [], offers.sample_of
    monkeypatch.setattr(results, "KEPT_FROM", 0)
    monkeypatch.setattr(offers, "sample_of", lambda root, item: sampled.append(root / item) or sample_of(root, item))

    def group_level():
        sampled.clear()
        time.sleep(0.03)  # a file that has just changed gets no stamp
        assert run_here(bids, out, "group", "--checks", "identity") == 0
        return list(sampled), {
            name: mark for offer in read_offers(out).values() for name, mark in offer.fingerprints.items()
        }

    return group_level


def test_only_a_changed_file_is_sampled_again_also_under_its_old_date(rerun):
    files, marks = rerun()
    assert files and rerun() == ([], marks)
    participant = next(parent for parent in files[0].parents if parent.name in marks)
    (note := participant / "notes.txt").write_text("left")
    before, status = rerun()[1], note.stat()
    note.write_text("lost")
    os.utime(note, ns=(status.st_atime_ns, status.st_mtime_ns))
    files, after = rerun()
    assert files == [note] and {name for name in after if after[name] != before[name]} == {participant.name}


@pytest.mark.parametrize("content", ["{", "[1]", '"text"'])
def test_a_damaged_store_only_costs_the_reading(rerun, tmp_path, content):
    first = rerun()
    assert first[0]
    (tmp_path / "out/group/index/samples.json").write_text(content)
    assert rerun() == first


def test_a_link_counts_by_its_target_even_if_the_content_is_the_same(tmp_path):
    (tmp_path / "a").write_text("same")
    (tmp_path / "b").hardlink_to(tmp_path / "a")
    time.sleep(0.03)
    for target in "ab":
        (link := tmp_path / "link").unlink(missing_ok=True)
        link.symlink_to(target)
        kept = offers.KeptSamples(tmp_path)
        assert kept.sample_of(tmp_path, "link") == target
        kept.save()
