"""Real strangers who share a protocol are ranked as near, and never named as relatives."""

from benchmarks.common import add_scan
from benchmarks.versions import thick_sliced
from tests.cli.cohorts import oasis_scan, run

ALIKE = ("0040", "0331")


def test_two_strangers_who_alone_have_thick_slices_are_no_relatives(data, tmp_path):
    for person in ALIKE:
        add_scan(tmp_path / "bids", f"sub-{person}", thick_sliced(oasis_scan(data, person)))
    for path in sorted(data.glob("ixi/sub-*/anat/*_T1w.nii.gz"))[:12]:
        add_scan(tmp_path / "bids", path.parts[-3], path)
    tables = run(tmp_path / "bids", tmp_path / "out")
    nearest = next(row for row in tables["relatives"] if row["participant_id"] == f"sub-{ALIKE[0]}")
    assert (nearest["candidate"], nearest["peers"]) == (f"sub-{ALIKE[1]}", "0")
    assert float(nearest["excess"]) > 4 and not tables["findings"]
