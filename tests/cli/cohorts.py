"""Running both levels on real scans, and reading the tables."""

from tests.support import run_here, table

IDENTITY = ("identical_images", "same_person_different_ids", "different_people_same_id")


def run(bids_dir, out_dir, *options):
    assert run_here(bids_dir, out_dir, "participant", "group", *options) == 0
    return {path.stem: table(path) for path in (out_dir / "group").glob("*.tsv")}


def identity_findings(tables):
    return {(r["kind"], r["scan_a"], r["scan_b"], r["odd_scan"]) for r in tables["findings"] if r["kind"] in IDENTITY}


def oasis_scan(data, person, session="1", rec=""):
    return data / f"oasis/sub-{person}/ses-{session}/anat/sub-{person}_ses-{session}{rec}_T1w.nii.gz"
