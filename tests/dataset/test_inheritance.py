import random

import pytest

from bids_sift.dataset.inheritance import Inheritance, inherited_files
from bids_sift.dataset.metadata import sidecar_values
from bids_sift.scans.gradients import sibling_gradients
from tests.dataset.test_discovery import touch

FUNC = "sub-01/ses-1/func/sub-01_ses-1_task-a"
APPLY = {
    "json": [
        "bold.json",
        "task-a_bold.json",
        "sub-01/sub-01_bold.json",
        f"{FUNC}_bold.json",
        f"{FUNC}_run-2_bold.json",
    ],
    "events": ["task-a_events.tsv", f"{FUNC}_run-02_events.tsv"],
    "physio": [f"{FUNC}_run-02_recording-{name}_physio.tsv.gz" for name in ("cardiac", "eye1")],
    "stim": ["task-a_stim.tsv.gz"],
}
OTHERS = [
    *("task-b_bold.json", "task-a_sbref.json", "task-a_physio.tsv.gz", "sub-02/sub-02_bold.json"),
    *(f"{FUNC}_run-1_bold.json", f"{FUNC}_acq-x_run-02_events.tsv", "sub-01/ses-1/anat/sub-01_ses-1_bold.json"),
]


def test_what_applies_to_a_run_comes_in_order():
    names = [*OTHERS, *(name for files in APPLY.values() for name in files)]
    random.Random(0).shuffle(names)
    files = Inheritance.of_names(names)
    assert files.associated(f"{FUNC}_run-02_echo-1_bold.nii.gz") == APPLY


def test_one_image_gets_the_same_without_listing_the_top(tmp_path):
    touch(tmp_path, *OTHERS, *APPLY["json"])
    found = inherited_files(tmp_path / f"{FUNC}_run-02_bold.nii.gz", "bold", ".json")
    assert found == [tmp_path / name for name in APPLY["json"]]


def test_each_kind_of_data_has_its_own_associations():
    dwi, eeg = "sub-1/dwi/sub-1_dwi", "sub-1/eeg/sub-1_"
    names = ["dwi.bval", f"{dwi}.bval", f"{dwi}.bvec", "channels.tsv", f"{eeg}space-x_electrodes.tsv"]
    files = Inheritance.of_names(names)
    assert files.associated(f"{dwi}.nii") == {"bval": names[:2], "bvec": [names[2]]}
    assert files.associated(f"{eeg}task-a_eeg.edf") == {"channels": [names[3]], "electrodes": [names[4]]}


def test_gradients_of_a_file_named_on_the_command_line_are_inherited(tmp_path):
    touch(tmp_path, "dwi.bval", "dwi.bvec", "sub-1/dwi/sub-1_dwi.bvec")
    found = sibling_gradients(tmp_path / "sub-1/dwi/sub-1_dwi.nii")
    assert found == (tmp_path / "dwi.bval", tmp_path / "sub-1/dwi/sub-1_dwi.bvec")


@pytest.mark.parametrize(("image", "sidecar"), [("sub-1/ct/sub-1_ct.nii", "ct.json"), ("a b/s_7.nii", "a b/s_7.json")])
def test_sidecars_of_names_outside_bids(tmp_path, image, sidecar):
    (touch(tmp_path, sidecar) / sidecar).write_text('{"KVP": 120}')
    assert sidecar_values(tmp_path / image, "CT") == {"KVP": 120}
