"""Whole runs on datasets with more than anatomical MRI. The CT and PET scans are simulated from real heads."""

import re
import shutil
import subprocess
import tarfile

import numpy as np
import pytest
from nibabel.affines import from_matvec

from bids_sift.files import write_json, write_text
from bids_sift.keypoints.volume import Volume, resampled
from bids_sift.reports.summary import NOT_CHECKED
from bids_sift.scans.images import load_image, save_image
from bids_sift.scans.preparation import prepare
from bids_sift.settings import ScanSettings
from tests.scans import modalities
from tests.support import run_here, table

ALL = ("participant", "group", "--modalities", "all", "--checks", "identity")
SIEMENS = {
    "5": "anat/sub-1_run-1_T1w",
    "6": "anat/sub-1_run-2_T1w",
    "7": "func/sub-1_task-a_bold",
    "8_e1": "fmap/sub-1_magnitude1",
    "8_e2": "fmap/sub-1_magnitude2",
    "9_e2_ph": "fmap/sub-1_phasediff",
    "17": "dwi/sub-1_dwi",
    "25": "perf/sub-1_asl",
}


def new_dataset(folder):
    write_json(folder / "dataset_description.json", {"Name": "modalities", "BIDSVersion": "1.10.0"})
    return folder


def statuses(out):
    return {row["scan"]: row["identity"] for row in table(out / "group/scans.tsv")}


@pytest.fixture(scope="module")
def visit(data, tmp_path_factory):
    from dcm2niix import bin as dcm2niix

    tmp_path = tmp_path_factory.mktemp("siemens")
    with tarfile.open(data / "dicom/siemens.tar.xz") as archive:
        archive.extractall(tmp_path / "dicom", filter="data")
    subprocess.run([dcm2niix, "-z", "n", "-f", "%s", "-o", tmp_path, tmp_path / "dicom"], capture_output=True)
    bids = new_dataset(tmp_path / "bids")
    for number, name in SIEMENS.items():
        (bids / "sub-1" / name).parent.mkdir(parents=True, exist_ok=True)
        for path in tmp_path.glob(f"{number}.*"):
            path.rename(bids / "sub-1" / f"{name}{path.suffix}")
    write_text(bids / "sub-1/perf/sub-1_aslcontext.tsv", "volume_type\nm0scan\n" + "label\ncontrol\n" * 3)
    return bids


def test_a_run_whose_shading_outweighs_its_contrast_aligns_after_resampling(visit):
    run = load_image(visit / "sub-1/func/sub-1_task-a_bold.nii", series=True).volume
    mean = Volume(run.data.mean(axis=3), run.affine @ from_matvec(np.eye(3), [0.5, 0.5, 0.5]))
    assert prepare(modalities.as_image(resampled(mean, mean.data.shape, run.affine)), ScanSettings()).alignment.aligned


def test_all_scans_of_a_real_visit_are_confirmed(visit, tmp_path):
    out = tmp_path / "out"
    assert run_here(visit, out, *ALL) == 0
    assert list(statuses(out).values()) == ["confirmed"] * 7
    assert [row["path"] for row in table(out / "group/unchecked.tsv")] == ["sub-1/fmap/sub-1_phasediff.nii"]
    assert not table(out / "group/findings.tsv")
    assert not [row for row in table(out / "group/scans.tsv") if "this series" in row["notes"]]


@pytest.fixture(scope="module")
def two_people(data, damage, tmp_path_factory):
    """The first has two MRI, a PET, a CT, and four images without folds. The second has an MRI."""
    bids = new_dataset(tmp_path_factory.mktemp("modalities"))
    for name in ("07/anat/sub-07_T1w", "07/anat/sub-07_T2w", "19/anat/sub-19_T1w"):
        (path := bids / f"sub-{name}.nii.gz").parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(data / f"contrasts/sub-{name}.nii.gz", path)
    t1w = load_image(bids / "sub-07/anat/sub-07_T1w.nii.gz").volume
    head = modalities.tissues(t1w)
    ct = modalities.ct(head, (1.5, 1.5, 5.0))
    ball = damage.phantom(modalities.as_image(ct))
    vessels = np.zeros(ct.data.shape, np.int16)
    vessels[20:-20:9, 20:-20, 5:-5:4] = 500
    for name, volume in {
        "ct/sub-07_ct": ct,
        "pet/sub-07_pet": modalities.pet(head),
        "pet/sub-07_acq-phantom_pet": Volume(np.asarray(ball.dataobj), ball.affine),
        "ct/sub-07_acq-chest_ct": load_image(data / "volumes/chest_a_ct.nii.gz").volume,
        "anat/sub-07_angio": Volume(vessels, ct.affine),
        "anat/sub-07_mod-T1w_defacemask": Volume((t1w.data > 0).astype(np.uint8), t1w.affine),
    }.items():
        save_image(volume, bids / f"sub-07/{name}.nii.gz")
    assert run_here(bids, bids / "derivatives/sift", *ALL) == 0
    return bids


def test_every_image_is_in_the_tables_the_headline_and_the_grid(two_people):
    out = two_people / "derivatives/sift"
    own = {name: status for name, status in statuses(out).items() if name.startswith("sub-07")}
    assert list(own.values()) == ["confirmed"] * 4
    reasons = {row["path"].split("sub-07_")[1]: row["reason"] for row in table(out / "group/unchecked.tsv")}
    assert len(reasons) == 4
    assert "no head" in reasons["acq-chest_ct.nii.gz"] and "no brain" in reasons["acq-phantom_pet.nii.gz"]
    assert "angiogram" in reasons["angio.nii.gz"] and "mask" in reasons["mod-T1w_defacemask.nii.gz"]
    page = (out / "group.html").read_text("utf-8")
    assert "2 scans could not be judged" in page and "4 scans went unchecked" in page
    cells = re.findall(r'"(CT|pet)", ?"([a-z ]+)", ?null', page)
    assert sorted(cells) == [(kind, state) for kind in ("CT", "pet") for state in ("confirmed", NOT_CHECKED)]


def test_a_ct_under_the_wrong_id_is_traced_to_its_owner(two_people, tmp_path):
    bids = shutil.copytree(two_people, tmp_path / "bids")
    (bids / "sub-07/ct/sub-07_ct.nii.gz").rename(bids / "sub-19/anat/sub-19_CT.nii.gz")
    out = bids / "derivatives/sift"
    assert run_here(bids, out, *ALL) == 0
    (move,) = table(out / "group/repairs.tsv")
    assert move["old_path"] == "sub-19/anat/sub-19_CT.nii.gz" and move["new_path"].startswith("sub-07/")
