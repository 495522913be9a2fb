"""Images that were made from others: templates, averages, and what a scanner derives from a series."""

import json
import shutil
from importlib import resources

import nibabel as nib
import numpy as np
import pytest

from benchmarks import faults
from benchmarks.studies import stored_scans_of
from bids_sift.inference.identity.templates import is_template
from bids_sift.keypoints.volume import Volume, resampled
from bids_sift.registration.mni import mni_template
from bids_sift.scans.images import save_image
from bids_sift.settings import ScanSettings
from bids_sift.steps.loose_scans import load_loose_scan
from tests import support
from tests.cli.cohorts import run

TEMPLATE = resources.files("nilearn") / "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def test_a_template_in_place_of_each_t1w_is_named_and_blames_nobody(mishaps, tmp_path):
    mishaps.template_as_t1w(tmp_path / "bids")
    tables = run(tmp_path / "bids", tmp_path / "out", "--modalities", "all")
    assert not tables["cases"] and len(tables["scans"]) == 6
    for row in tables["scans"]:
        assert ("a template" in row["notes"]) == (row["modality"] == "T1w")
        assert row["identity"] not in ("confirmed", "contradicted")


def test_a_smoothed_and_a_resampled_template_do_not_confirm_each_other(tmp_path, capsys):
    paths = tmp_path / "smooth_T1w.nii", tmp_path / "coarse.nii"
    coarse = faults.large_voxels(nib.load(TEMPLATE), 3)
    faults.blur(coarse, 3).to_filename(paths[0])
    coarse.to_filename(paths[1])
    assert support.run("compare", "--json", *paths) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["predicted"] == "undetermined" and "template" in result["reason"]
    assert sum("a template" in note for note in result["notes"]) == 2


def test_the_average_of_a_cohort_is_a_template_and_none_of_its_people_is(data, oasis_out, tmp_path):
    stored_scans, grid, total = stored_scans_of(oasis_out), mni_template().depth, 0
    assert not any(stored.scan.template or is_template(stored.likeness()) for stored in stored_scans)
    for stored in {stored.scan.participant: stored for stored in stored_scans}.values():
        image = nib.load(data / "oasis" / stored.source.split(":", 2)[2])
        volume = Volume(image.get_fdata(dtype=np.float32), stored.to_atlas @ image.affine)
        brain = resampled(volume, grid.data.shape, grid.affine).data
        total += brain / np.median(brain[brain > 0])
    save_image(Volume(total, grid.affine), tmp_path / "average_T1w.nii")
    assert load_loose_scan(tmp_path / "average_T1w.nii", ScanSettings()).scan.template


@pytest.mark.parametrize("tensors", [True, False])
def test_what_the_scanner_derived_from_a_series_is_no_copy_of_it(mishaps, tmp_path, tensors):
    mishaps.trace_series(tmp_path / "bids")
    folder = tmp_path / "bids/sub-01/dwi"
    if not tensors:  # so that the source, too, is known only by the b=0 image
        (folder / "sub-01_acq-source_dwi.bvec").unlink()
    tables = run(tmp_path / "bids", tmp_path / "out", "--modalities", "all")
    assert not tables["cases"] and [row["identity"] for row in tables["scans"]] == ["confirmed"] * 3
    for path in folder.glob("*TRACEW*"):
        shutil.copy(path, folder / path.name.replace("TRACEW", "TRACEW_run-2"))
    assert [row["kind"] for row in run(tmp_path / "bids", tmp_path / "out", "--modalities", "all")["cases"]] == ["copy"]
