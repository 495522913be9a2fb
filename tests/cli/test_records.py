"""A visit swapped with somebody's only one: undecided, decided by the sidecars, repaired, and not confirmed by that."""

from bids_sift.files import write_json, write_text
from tests.support import finished, run, run_here, scan_path, table


def test_records_decide_a_swap_with_an_only_session(tmp_path, capsys):
    bids_dir, out_dir = finished(tmp_path, ["01", "02"])
    scan_path(bids_dir, "01", "3").unlink()
    first, second = scan_path(bids_dir, "01", "2"), scan_path(bids_dir, "02")
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    write_text(bids_dir / "participants.tsv", "participant_id\tsex\tage\nsub-01\tM\t29\nsub-02\tF\t83\n")

    def rerun():
        assert run_here(bids_dir, out_dir, "participant", "group") == 0
        return (table(out_dir / f"group/{name}.tsv") for name in ("cases", "repairs", "scans"))

    (case,), repairs, _ = rerun()
    assert "No way is preferred" in case["explanation"] and not repairs
    assert '" checked>' not in (page := (out_dir / "group.html").read_text("utf-8")) and "Swapped or misfiled" in page
    assert run("repair", bids_dir, out_dir, "--case", case["case"], "--apply") == 65

    for image, sex, age, born in ((first, "F", "083Y", "1941-07-19"), (second, "M", 30, "1994-11-23")):
        values = {"PatientSex": sex, "PatientAge": age, "PatientBirthDate": born, "PatientID": f"MRN{sex}X4711"}
        write_json(image.with_name(image.name.replace(".nii.gz", ".json")), values)
    (case,), repairs, _ = rerun()
    assert case["explanation"].startswith("sub-01 ses-2 and sub-02 ses-1 are swapped.") and repairs
    assert "recorded a woman of 83 for sub-01 ses-2; the table has that for sub-02." in case["explanation"]
    everything = b"".join(path.read_bytes() for path in out_dir.rglob("*") if path.is_file())
    assert not [secret for secret in (b"1941-07-19", b"19410719", b"X4711") if secret in everything]

    assert run("repair", bids_dir, out_dir, "--case", case["case"], "--apply") == 0
    assert (first.read_bytes(), second.read_bytes()) == contents
    capsys.readouterr()
    cases, _, scans = rerun()
    assert not cases and [row["identity"] for row in scans] == ["unconfirmed", "unconfirmed", "alone"]
    assert "only a repair" in capsys.readouterr().out

    assert run("repair", bids_dir, "--drop-journals") == 0
    assert [row["identity"] for row in list(rerun())[2]] == ["unconfirmed", "unconfirmed", "alone"]
