import json

import nibabel as nib
import numpy as np
import pytest

from bids_sift.keypoints.formats import load_keypoints
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import load_image, save_image
from bids_sift.steps import scan as scan_step
from tests.support import dataset, finished, reference, run, run_here, scan_path, sidecar_path, table


def save(data):
    return lambda path: nib.save(nib.Nifti1Image(data.astype(np.int16), np.eye(4)), path)


def dangle(path):
    path.unlink()
    path.symlink_to("../../../.git/annex/objects/MD5E-s1--0.nii.gz")


NOISE = np.random.default_rng(0).integers(0, 99, (20, 20, 20, 2))
DAMAGE = {
    "02": (lambda path: path.write_bytes(path.read_bytes()[:200_000]), "is truncated"),
    "03": (lambda path: path.write_bytes(b""), "is empty"),
    "04": (save(np.zeros((20, 20, 20))), "is all zeros"),
    "05": (save(NOISE[:, :, 0, 0]), "is 2D"),
    "06": (save(NOISE), "is a 4D series"),
    "07": (save(NOISE[:6, :6, :6, 0]), "has only 0 keypoints"),
    "08": (dangle, "is a dangling link"),
}


def test_bad_scans_fail_alone_with_name_and_cause(tmp_path, capfd):
    bids, out = dataset(tmp_path / "bids"), tmp_path / "out"
    for participant, (damage, _) in DAMAGE.items():
        damage(scan_path(bids, participant))
    assert run(bids, out, "participant", "group") == 65
    said, rows = capfd.readouterr(), table(out / "group/scans.tsv")
    assert "3 of 10 scans ready" in said.out and "Traceback" not in said.err
    assert sorted(row["status"] for row in rows) == ["failed"] * 7 + ["ok"] * 3
    assert [row["predicted"] for row in table(out / "group/pairs.tsv")] == ["same"] * 3
    for participant, (_, cause) in DAMAGE.items():
        message = f"{scan_path(bids, participant).name}: {cause}"
        assert message in said.out and message in (out / f"sub-{participant}.html").read_text()
        (stored,) = (path for path in (out / f"sub-{participant}").rglob("*") if path.is_file())
        assert stored.name.endswith("_failure.json") and str(tmp_path) not in stored.read_text()


def test_stop_on_first_crash(tmp_path, capfd):
    bids, out = dataset(tmp_path / "bids", ["02", "03"]), tmp_path / "out"
    scan_path(bids, "02").write_bytes(b"")
    assert run(bids, out, "participant", "group", "--stop-on-first-crash", "--nprocs", 1) == 65
    assert "error: sub-02_ses-1_T1w.nii.gz: is empty" in capfd.readouterr().err
    assert not (out / "sub-03").exists() and not (out / "group").exists()


@pytest.mark.parametrize("step", ["prepare_any", "draw_scan"])
def test_an_unforeseen_error_costs_one_scan(tmp_path, monkeypatch, capsys, step):
    bids, out, real, calls = (
        dataset(tmp_path / "bids", ["02", "03"]),
        tmp_path / "out",
        getattr(scan_step, step),
        [],
    )

    def fail_once(*arguments):
        calls.append(step)
        if len(calls) == 1:
            raise IndexError("unforeseen")
        return real(*arguments)

    monkeypatch.setattr(scan_step, step, fail_once)
    assert run_here(bids, out, "participant") == 65
    assert "_T1w.nii.gz: could not be processed (IndexError: unforeseen)" in capsys.readouterr().out
    assert len(list(out.rglob("*_keypoints.json"))) == len(list(out.rglob("*_failure.json"))) == 1


def test_an_empty_mask_names_the_mask_and_its_scan(tmp_path, capsys):
    bids, out = finished(tmp_path, ["02"])
    mask = scan_path(tmp_path / "masks", "02").with_name("sub-02_ses-1_desc-brain_mask.nii.gz")
    save_image(Volume(np.zeros((9, 9, 9), np.uint8), np.eye(4)), mask)
    assert run_here(bids, out, "participant", "--derivatives", tmp_path / "masks") == 65
    assert f"sub-02_ses-1_T1w.nii.gz: {mask.name}: the mask is empty" in capsys.readouterr().out


def test_an_awkward_but_valid_file_gives_the_same_keypoints(tmp_path):
    """NIfTI-2, big-endian, in metres, X,Y,Z,1, with NaNs around the brain and a qform that is wrong."""
    bids, out = dataset(tmp_path / "bids", ["02"]), tmp_path / "out"
    volume = load_image(scan_path(bids, "02")).volume
    data = np.where(volume.data, volume.data, np.nan)[..., None]
    image = nib.Nifti2Image(data, np.diag([1e-3] * 3 + [1]) @ volume.affine, nib.Nifti2Header(endianness=">"))
    image.set_qform(np.diag([-1, 1, 1, 1]) @ image.affine, code=1)
    image.header.set_xyzt_units("meter")
    nib.save(image, scan_path(bids, "02"))
    assert run_here(bids, out, "participant") == 0
    sidecars = [sidecar_path(folder, "02") for folder in (out, reference())]
    found, expected = (load_keypoints(path.with_suffix(".npz")) for path in sidecars)
    np.testing.assert_allclose(found.location, expected.location, atol=0.01)
    stored, plain = (json.loads(path.read_text()) for path in sidecars)
    assert stored["ImageDigest"] == plain["ImageDigest"] and stored["Mask"] == "stripped"
    assert len(stored["Notes"]) == 2
