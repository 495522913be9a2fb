import json

import pytest

from bids_sift.dataset.discovery import discover
from bids_sift.dataset.sources import Selection
from tests.dataset.test_discovery import touch

STEM = "sub-01/ses-1/anat/sub-01_ses-1_acq-a_run-01_T1w"


def facts(root, sidecars, derivatives=()):
    for name, content in sidecars.items():
        (touch(root, name) / name).write_text(content if isinstance(content, str) else json.dumps(content))
    (source,) = discover(touch(root, f"{STEM}.nii.gz"), Selection(), derivatives).sources
    return source.recorded(source.header_values())


def test_nearer_sidecars_win_and_those_of_other_scans_do_not_count(tmp_path):
    sidecars = {
        "T1w.json": {"Manufacturer": "GE", "MagneticFieldStrength": 2.89362, "InstitutionName": "Top"},
        "acq-a_T1w.json": {"Manufacturer": "Siemens"},
        "acq-b_T1w.json": {"StationName": "wrong"},
        "T2w.json": {"StationName": "wrong"},
        "sub-01/sub-01_run-1_T1w.json": {"ManufacturersModelName": " Prisma  fit", "AcquisitionTime": "wrong"},
        "sub-01/ses-1/anat/sub-01_ses-1_run-2_T1w.json": {"StationName": "wrong"},
        f"{STEM}.json": {"InstitutionName": "Own", "AcquisitionTime": "10:15:00"},
    }
    assert facts(tmp_path, sidecars) == {"Scanner": "Siemens Prisma fit 3 T, Own", "AcquisitionTime": "10:15:00"}


@pytest.mark.parametrize("broken", ["{", "[1]", "", '{"StationName": ["x"], "InstitutionName": "n/a"}'])
def test_a_broken_sidecar_adds_nothing(tmp_path, broken):
    top = {"MagneticFieldStrength": "1.5T", "ImageType": ["DERIVED", "ADC"]}
    found = facts(tmp_path, {"T1w.json": top, f"{STEM}.json": broken})
    assert found == {"Scanner": "1.5 T", "Derived": "DERIVED ADC"}


def test_a_preprocessed_image_has_the_facts_of_its_raw_scan(tmp_path):
    prep = touch(tmp_path / "derivatives/prep", "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz")
    assert facts(tmp_path, {}, [prep]) == {}
    assert facts(tmp_path, {f"{STEM}.json": {"Manufacturer": "Philips"}}, [prep]) == {"Scanner": "Philips"}
