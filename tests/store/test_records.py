"""What is kept of the records in a header or a table of scans, and what is not."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from pathlib import Path

import pytest

from bids_sift.dataset.metadata import sidecar_values
from bids_sift.files import write_json, write_text
from bids_sift.inference.cohort import Recorded
from bids_sift.store.records import KEY_FILE, patient_codes, recorded_of, stored_records

NOWHERE = Path("image.nii")


def stored(out_dir, image=NOWHERE, read_only=False, **values):
    return stored_records(values, image, out_dir, read_only)


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ({"PatientSex": "female", "PatientAge": "026Y"}, {"Sex": "F", "Age": 26}),
        ({"PatientSex": "m ", "PatientAge": "018M"}, {"Sex": "M", "Age": 1.5}),
        (
            {"PatientAge": 26.8731, "PatientWeight": "71.5", "PatientSize": 182},
            {"Age": 26, "Weight": 71.5, "Size": 1.82},
        ),
        ({"AcquisitionDateTime": "2024-02-03T09:05:17.422500"}, {"Day": "2024-02-03", "Clock": "09:05:17.4225"}),
        ({"AcquisitionDateTime": "20240203090517.000"}, {"Day": "2024-02-03", "Clock": "09:05:17"}),
        ({"StudyDate": "20240203", "SeriesTime": "090510"}, {"Day": "2024-02-03", "Clock": "09:05:10"}),
        ({"AcquisitionTime": "9:5:7.25"}, {"Clock": "09:05:07.25"}),
        ({"PatientSex": "O", "PatientAge": "000Y", "PatientWeight": 0, "PatientBirthDate": "1900-01-01"}, {}),
        ({"PatientAge": "089Y", "PatientID": "anonymous", "AcquisitionDateTime": "1900-01-01T00:00:00"}, {}),
        (
            {"PatientAge": "89+", "PatientID": "***", "AcquisitionDate": "1925-06-07", "PatientBirthDate": "19800101"},
            {},
        ),
        ({"PatientAge": [3], "PatientSex": None, "PatientWeight": "nan", "AcquisitionDate": "20241340"}, {}),
    ],
)
def test_spellings_and_placeholders(tmp_path, values, kept):
    assert stored(tmp_path, **values) == kept and not list(tmp_path.iterdir())
    assert isinstance(recorded_of(kept), Recorded)


def test_trying_every_birth_date_leaves_about_twenty(tmp_path):
    def kept(born):
        return stored(tmp_path, PatientBirthDate=born.isoformat(), AcquisitionDate="2024-02-03")

    truth = kept(date(1961, 7, 19))
    assert truth["Age"] == 62
    assert sum(kept(date(1960, 1, 1) + timedelta(days)) == truth for days in range(1200)) >= 20


def test_a_patient_id_is_coded_under_one_key_for_each_folder(tmp_path):
    with ThreadPoolExecutor(8) as jobs:
        (code,) = set(jobs.map(lambda _: stored(tmp_path / "a", PatientID="MRN-4711")["Patient"], range(16)))
    assert "4711" not in json.dumps(stored(tmp_path / "a", PatientID="MRN-4711"))
    assert patient_codes(tmp_path / "a", ["sub-mrn4711"]) == {"sub-mrn4711": code}
    assert stored(tmp_path / "b", PatientID="MRN-4711")["Patient"] != code
    assert not (tmp_path / "a" / KEY_FILE).stat().st_mode & 0o007
    assert not stored(tmp_path / "c", read_only=True, PatientID="MRN-4711") and not (tmp_path / "c").exists()


def test_the_key_has_the_group_of_its_folder(tmp_path):
    groups = [4711] if os.getuid() == 0 else [group for group in os.getgroups() if group != os.getgid()]
    if not groups:
        pytest.skip("this user has only one group")
    os.chown(tmp_path, -1, groups[0])
    stored(tmp_path, PatientID="MRN-4711")
    assert (tmp_path / KEY_FILE).stat().st_gid == groups[0]


@pytest.mark.parametrize("table", ["sub-1/ses-2/sub-1_ses-2_scans.tsv", "sub-1/sub-1_scans.tsv"])
def test_the_table_of_scans_fills_in_what_the_header_lacks(tmp_path, table):
    image = tmp_path / "sub-1/ses-2/anat/sub-1_ses-2_T1w.nii.gz"
    name = image.relative_to((tmp_path / table).parent)
    write_text(tmp_path / table, f"Filename;Acq_Time;Geschlecht;Age (months)\n{name};13.02.2024;w;300\n")
    assert stored(tmp_path, image) == {"Sex": "F", "Age": 25, "Day": "2024-02-13"}
    assert stored(tmp_path, image, PatientAge=26, AcquisitionTime="10:00:17") == {
        "Sex": "F",
        "Age": 26,
        "Day": "2024-02-13",
        "Clock": "10:00:17",
    }


def test_a_sidecar_that_several_visits_inherit_is_no_record_of_each(tmp_path):
    write_json(tmp_path / "dataset_description.json", {"Name": "x", "BIDSVersion": "1.10.0"})
    write_json(tmp_path / "T1w.json", {"PatientWeight": 70, "EchoTime": 0.003})
    shared = {"PatientSex": "F", "AcquisitionTime": "10:00:17.25", "SeriesInstanceUID": "1.2", "StudyInstanceUID": "1"}
    write_json(tmp_path / "sub-1/sub-1_T1w.json", shared)
    write_text(image := tmp_path / "sub-1/ses-2/anat/sub-1_ses-2_T1w.nii.gz", "")
    assert sidecar_values(image, "T1w") == {"EchoTime": 0.003, "PatientSex": "F"}
