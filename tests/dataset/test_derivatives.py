import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bids_sift
from bids_sift.errors import UsageError
from bids_sift.files import write_json
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import save_image
from bids_sift.store.derivatives import ScanFiles, describe_dataset, linked_dataset, split_uri
from tests.support import run, run_here

SCANS = {
    "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz": "clinical/sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz",
    "sub-02/anat/sub-02_acq-fast_ce-gd_rec-x_run-02_part-mag_T1w.nii.gz": "oasis/sub-0101/ses-1/anat/*ses-1_T1w.nii.gz",
    "sub-02/anat/sub-02_T2w.nii.gz": "volumes/stroke_T2w.nii.gz",
    **{f"sub-03/dwi/sub-03_dir-AP_dwi.{end}": f"diffusion/sub-c/dwi/*.{end}" for end in ("nii.gz", "bval", "bvec")},
    "sub-03/func/sub-03_task-a_echo-1_bold.nii.gz": "epi/sub-02/ses-2/func/*_bold.nii.gz",
    "sub-03/fmap/sub-03_dir-AP_epi.nii.gz": "volumes/flipped_sbref.nii.gz",
    "sub-03/perf/sub-03_m0scan.nii.gz": "volumes/flipped_sbref.nii.gz",
}


@pytest.fixture(scope="module")
def out(data, tmp_path_factory):
    """Both levels on scans of every kind: masked by derivatives, with many entities, T2w, series, and broken."""
    root = tmp_path_factory.mktemp("validated")
    bids = root / "my scans"
    for name, pattern in SCANS.items():
        (bids / name).parent.mkdir(parents=True, exist_ok=True)
        (bids / name).symlink_to(next(data.glob(pattern)))
    (bids / "sub-02/anat/sub-02_run-9_T1w.nii.gz").write_text("not an image")
    (bids / "participants.tsv").write_text("participant_id\tsex\nsub-01\tF\nsub-02\twhat\nsub-09\tM\n")
    (labels := root / "labels.csv").write_text("participant_id,sex,family_id\n01,M,a\n02,?,a\n77,F,b\n")
    shutil.copy(data / "clinical/dataset_description.json", bids)
    masks = shutil.copytree(data / "clinical/derivatives/masks", root / "masks")
    options = "--derivatives", masks, "--modalities", "all", "--labels", labels
    assert run_here(bids, root / "out", "participant", "group", *options) == 65
    assert len(list(root.glob("out/**/*_keypoints.npz"))) == 7
    return root / "out"


def validate(folder):
    """The validator's errors. It is run without its launcher's permission to use the network."""
    import bids_validator_deno
    from deno import find_deno_bin

    bundle = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    command = [find_deno_bin(), "--allow-read", "--allow-env", "--allow-write", "--allow-run=git", bundle]
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_NO_PROMPT": "1"}
    done = subprocess.run([*command, folder, "--format", "json"], capture_output=True, text=True, env=environment)
    assert done.stdout, done.stderr
    errors = [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]
    assert bool(errors) == bool(done.returncode)
    return errors


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def save_mask(files):
    save_image(Volume(np.ones((4, 4, 4), np.uint8), np.eye(4)), files.mask)
    write_json(files.mask_sidecar, {"Type": "Brain", "Sources": ["bids::a"], "SpatialReference": "orig"})


def test_the_validator_accepts_the_output(out):
    assert validate(out) == []


def test_only_files_outside_the_standard_are_ignored(out, tmp_path):
    bare = shutil.copytree(out, tmp_path / "out", ignore=shutil.ignore_patterns(".bidsignore"))
    for folder, suffix in (("pet", "pet"), ("ct", "CT")):  # there are no real scans of these
        save_mask(ScanFiles.of(bare, f"sub-03_{suffix}", "sub-03", None, folder, suffix))
    shutil.copy(next(bare.glob("sub-01/*/anat/*_likeness.npz")), bare / "sub-02/anat/sub-02_desc-T2w_volume.npz")
    save_mask(ScanFiles.of(bare, "sub-03_image", "sub-03", None, "images", "image"))  # as check writes
    assert run("export", bare, tmp_path / "pack") == 0
    codes = "NOT_INCLUDED", "ALL_FILENAME_RULES_HAVE_ISSUES"
    rejected = {bare / issue["location"].strip("/") for issue in validate(bare) if issue["code"] in codes}
    covered = {path for path in files_in(bare) if not rejected & {path, *path.parents}}
    masks = {path for path in bare.rglob("*_mask.*") if path.parent.name in ("anat", "dwi", "func")}
    assert covered == {bare / "dataset_description.json", *masks}
    patterns = [pattern.removeprefix("**").lstrip("/") for pattern in (out / ".bidsignore").read_text().split()]
    for pattern in patterns:
        assert list(bare.rglob(pattern))
        assert not any(part.match(pattern) for path in covered for part in (path, path.parent))


def test_provenance_leads_back_to_the_inputs(out):
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert description["GeneratedBy"] == [{"Name": "bids_sift", "Version": bids_sift.__version__}]
    assert description["DatasetLinks"] == {"masks": "../masks", "raw": "../my%20scans"}
    sources = {path.name: json.loads(path.read_text())["Sources"] for path in out.glob("sub-*/**/*.json")}
    for link, name in (split_uri(uri) for uris in sources.values() for uri in uris):
        assert (linked_dataset(out, link) / name).is_file()
    assert sources["sub-01_ses-1_desc-T1wbrain_mask.json"] == [
        "bids:raw:sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz",
        "bids:masks:sub-01/ses-1/anat/sub-01_ses-1_desc-brain_mask.nii.gz",
    ]
    assert "sub-02_acq-fast_ce-gd_rec-x_run-02_part-mag_desc-T1w_keypoints.json" in sources


def test_no_file_holds_an_absolute_path(out, data):
    places = [os.fsencode(place) for place in (out.parent, data, sys.prefix, Path(bids_sift.__file__).parent)]
    for path in files_in(out):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert not [place for place in places if place in content], path


def test_later_jobs_keep_earlier_links_and_the_users_own_ignores(tmp_path):
    describe_dataset(out := tmp_path / "out", {"raw": tmp_path, "masks": tmp_path / "masks"})
    (out / ".bidsignore").write_text("notes.txt")
    describe_dataset(out, {"raw": tmp_path})
    assert json.loads((out / "dataset_description.json").read_text())["DatasetLinks"].keys() == {"raw", "masks"}
    assert {"notes.txt", "*.html"} <= set((out / ".bidsignore").read_text().split())


def test_masks_of_scans_with_any_entities_pass_the_validator_and_stay_apart(tmp_path):
    scans = {
        "anat": ["inv-1_MP2RAGE", "inv-2_part-mag_MP2RAGE", "flip-1_mt-on_MTS", "echo-1_flip-2_mt-off_MPM", "CT"],
        "func": ["task-a_acq-b_ce-c_rec-d_dir-AP_run-1_echo-2_part-mag_chunk-1_bold", "run-1_task-a_odd-1_sbref"],
        "dwi": ["acq-b_dir-AP_run-1_dwi", "echo-1_sbref"],
        "fmap": ["dir-AP_epi", "magnitude1"],
        "pet": ["trc-FDG_pet"],
        "ct": ["CT"],
        "perf": ["asl"],
    }
    describe_dataset(tmp_path, {})
    for folder, ending in ((folder, ending) for folder, endings in scans.items() for ending in endings):
        save_mask(ScanFiles.of(tmp_path, f"sub-1_{ending}", "sub-1", "2", folder, ending.split("_")[-1]))
    assert len(list(tmp_path.rglob("*.gz"))) == 14 and validate(tmp_path) == []


def test_a_mask_under_its_earlier_name_is_cleared(tmp_path):
    files = ScanFiles.of(tmp_path, "sub-1_inv-2_MP2RAGE", "sub-1", None, "anat", "MP2RAGE")
    for path in (files.mask_sidecar, files.folder / "sub-1_inv-2_desc-MP2RAGEbrain_mask.json"):
        write_json(path, {})
    files.clear(keep=[files.mask_sidecar])
    assert [path.name for path in files.folder.iterdir()] == ["sub-1_desc-MP2RAGEinv2brain_mask.json"]


def test_odd_descriptions(tmp_path):
    path = tmp_path / "dataset_description.json"
    path.write_text('{"GeneratedBy": [{"Name": "bids_sift"}], "DatasetLinks": null}')
    describe_dataset(tmp_path, {"raw": tmp_path.parent})
    assert linked_dataset(tmp_path, "raw").samefile(tmp_path.parent)
    path.write_text('{"Name": "other", "GeneratedBy": 3}')
    with pytest.raises(UsageError, match="another dataset's dataset_description"):
        describe_dataset(tmp_path, {})
