"""Real clinical scans: from a swap of whole sessions, through the proposed repair, to a clean rerun."""

from benchmarks.common import add_scan
from bids_sift.files import write_text
from tests.cli.cohorts import run
from tests.support import run as run_command

# Person, true visit, contrast, and the session it is given here: a third session is what decides a swap.
SCANS = [
    ("01", "1", "T1w", "1"),
    ("01", "1", "T2w", "3"),
    ("03", "1", "T2w", "1"),
    *((person, "2", suffix, "2") for person in ("01", "03") for suffix in ("T1w", "FLAIR")),
]


def test_a_swap_of_sessions_is_one_case_and_its_repair_leaves_none(data, tmp_path):
    bids_dir, out_dir = tmp_path / "bids", tmp_path / "out"
    for person, visit, suffix, session in SCANS:
        filed = {"01": "03", "03": "01"}[person] if session == "2" else person
        source = data / f"protocols/sub-{person}/ses-{visit}/anat/sub-{person}_ses-{visit}_{suffix}.nii.gz"
        add_scan(bids_dir, f"sub-{filed}", source, session, suffix)
    listing = "filename\tacq_time\nanat/sub-01_ses-2_T1w.nii.gz\t2015-06-07T08:09:10\n"
    write_text(bids_dir / "sub-01/ses-2/sub-01_ses-2_scans.tsv", listing)
    options = "--modalities", "all", "--checks", "identity"

    tables = run(bids_dir, out_dir, *options)
    (case,) = tables["cases"]
    assert (case["kind"], case["explanation"]) == ("swap", "sub-01 ses-2 and sub-03 ses-2 are swapped.")
    assert {row["case"] for row in tables["findings"] + tables["repairs"]} == {case["case"]}
    wrong = {row["scan"]: row["belongs_to"] for row in tables["scans"] if row["identity"] == "contradicted"}
    assert list(wrong) == case["scans"].split(",") and list(wrong.values()) == ["sub-03", "sub-03", "sub-01", "sub-01"]
    assert "2015-06-07T08:09:10" in (out_dir / "group.html").read_text("utf-8")

    assert run_command("repair", bids_dir, out_dir, "--case", case["case"], "--apply") == 0
    assert all(path.resolve().name[:6] == path.name[:6] for path in bids_dir.rglob("*.nii.gz"))
    tables = run(bids_dir, out_dir, *options, "--fail-on-findings")
    assert not tables["cases"] + tables["repairs"]
    # sub-01 has two sessions that the repair did not touch, and sub-03 only one scan.
    assert {(row["participant_id"], row["identity"]) for row in tables["scans"]} == {
        ("sub-01", "confirmed"),
        ("sub-03", "unconfirmed"),
    }
    assert [row["split_group"] for row in tables["people"]] == ["sub-01", "sub-03"]
