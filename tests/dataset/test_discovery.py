import json
import pickle

import pytest

from bids_sift.dataset.discovery import discover
from bids_sift.dataset.sources import Selection
from bids_sift.errors import InvalidBidsError, MissingInputError, NothingSelectedError, UsageError

T1 = "sub-01/anat/sub-01_T1w.nii.gz"
SESSIONS = [f"sub-01/ses-{n}/anat/sub-01_ses-{n}_T1w.nii.gz" for n in (1, 2)]
PREPROC = "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz"
MASK = "sub-01/anat/sub-01_desc-brain_mask.nii.gz"


@pytest.fixture
def root(tmp_path):
    folder = tmp_path / "étude [1] (a+b) sub-9"
    folder.mkdir()
    (folder / "dataset_description.json").write_text("{}")
    return folder


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def names(found):
    return [source.name for source in found.sources]


def noted(found, *words):
    return any(all(word in note for word in words) for note in found.notes)


def test_plain_dataset(root):
    touch(root, *SESSIONS, f"derivatives/x/{T1}", f"sourcedata/{T1}", f"out/{T1}")
    found = discover(root, Selection(("01",), ("ses-2",), ("t1W",)))
    (source,) = found.sources
    assert (source.path, source.relative, source.dataset) == (root / SESSIONS[1], SESSIONS[1], "raw")
    assert (source.participant, source.session, source.suffix, source.datatype) == (
        "sub-01",
        "2",
        "T1w",
        "anat",
    )
    assert pickle.loads(pickle.dumps(source)) == source
    assert (found.notes, found.links) == ([], {"raw": root})
    assert len(discover(root, Selection()).sources) == 2


def test_files_that_are_not_scans(root):
    others = [
        "part-phase_T1w",
        "part-real_T1w",
        "T1w_defacemask",
        "mod-T1w_defacemask",
        "part-mag_T1w",
        "UNIT1",
    ]
    touch(root, *(f"sub-01/anat/sub-01_{name}.nii.gz" for name in others), "sub-01/anat/._sub-01_T1w.nii.gz")
    found = discover(root, Selection(modalities=("T1w", "unit1")))
    assert names(found) == ["sub-01_UNIT1", "sub-01_part-mag_T1w"]


def test_datalad_links(root):
    touch(root, ".git/annex/MD5E-1.nii.gz", "sub-01/anat/README")
    (root / T1).symlink_to(root / ".git/annex/MD5E-1.nii.gz")
    for name in ("sub-01_run-2_T1w.nii.gz", "sub-01_T1w.json"):
        (root / "sub-01/anat" / name).symlink_to("gone")
    found = discover(root, Selection())
    assert names(found) == ["sub-01_T1w", "sub-01_run-2_T1w"] and found.sources[0].path == root / T1


@pytest.mark.parametrize(
    ("selection", "error", "message"),
    [
        (Selection(("01", "7")), NothingSelectedError, "no sub-7; it has sub-01"),
        (Selection(sessions=("3",)), NothingSelectedError, "session 3.*sessions: 1, 2"),
        (Selection(modalities=("T2w",)), NothingSelectedError, "no T2w.*modalities: T1w"),
        (Selection(modalities=("eeg",)), UsageError, "'eeg' is not one of T1w"),
    ],
)
def test_nothing_selected(root, selection, error, message):
    with pytest.raises(error, match=message):
        discover(touch(root, *SESSIONS), selection)


def test_wrong_folders(root):
    with pytest.raises(MissingInputError, match="nowhere"):
        discover(root / "nowhere", Selection())
    with pytest.raises(MissingInputError, match="nowhere"):
        discover(root, Selection(), [root / "nowhere"])
    with pytest.raises(InvalidBidsError, match="not a BIDS dataset"):
        discover(root.parent, Selection())


@pytest.mark.parametrize(
    ("section", "expected"),
    [
        ({"acquisition": "x"}, ["acq-x"]),
        ({"acq": None, "run": "*"}, ["run-01", "run-02"]),
        ({"run": 2, "session": None, "datatype": "anat", "suffix": "T1w"}, ["run-02"]),
        ({"run": ["1", "<Query.NONE: 1>"]}, ["acq-x", "run-01"]),
    ],
)
def test_filter_file(root, section, expected):
    touch(root, *(f"sub-01/anat/sub-01_{part}_T1w.nii" for part in ("acq-x", "run-01", "run-02")))
    (root / "filter.json").write_text(json.dumps({"t1w": section, "bold": {"task": "rest"}}))
    found = discover(root, Selection(filter_file=root / "filter.json"))
    assert names(found) == [f"sub-01_{part}_T1w" for part in expected]


@pytest.mark.parametrize("content", [[], {"run": 1}, {"t1w": {"aquisition": "x"}}, {"t1w": {"run": {}}}])
def test_wrong_filter_file(root, content):
    (root / "filter.json").write_text(json.dumps(content))
    with pytest.raises(UsageError, match=r"filter\.json"):
        discover(touch(root, T1), Selection(filter_file=root / "filter.json"))


def test_gradients_are_inherited(root):
    scans = [f"sub-01/dwi/sub-01_acq-{label}_dwi.nii.gz" for label in "ab"]
    touch(root, *scans, "dwi.bval", "acq-a_dwi.bvec", "sub-01/sub-01_acq-b_dwi.bval")
    a, b = discover(root, Selection(modalities=("dwi",))).sources
    assert (a.bval, a.bvec) == (root / "dwi.bval", root / "acq-a_dwi.bvec")
    assert (b.bval, b.bvec) == (root / "sub-01/sub-01_acq-b_dwi.bval", None)


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ("sub-01/anat/sub-02_T1w.nii.gz", ["sub-01_T1w", "sub-01_file-2_T1w"]),
        ("sub-01/ses-1/anat/sub-01_ses-2_T1w.nii.gz", ["sub-01_T1w", "sub-01_ses-1_T1w"]),
        ("sub-01/anat/sub-01_T1w.nii", ["sub-01_T1w"]),
    ],
)
def test_validation(root, extra, expected):
    touch(root, T1, extra, "sub-03/anat/sub-03_T1w.nii")
    with pytest.raises(InvalidBidsError, match="--skip-bids-validation"):
        discover(root, Selection())
    assert names(discover(root, Selection(("03",)))) == ["sub-03_T1w"]
    found = discover(root, Selection(("01",)), validate=False)
    assert names(found) == expected and noted(found, "Where the")


@pytest.mark.parametrize(
    ("odd", "name"),
    [
        ("sub-01/anat/sub-01_foo-bar_t1w.nii", "sub-01_foo-bar_t1w"),
        ("sub-01/ses-1/anat/T1w.nii", "sub-01_ses-1_T1w"),
        ("sub-01/sub-01_run-2_T1w.nii", "sub-01_run-2_T1w"),
        ("sub-0_a/anat/sub-0_a_T1w.nii", "sub-0_a_T1w"),
        ("sub-01/anat/sub-01_T1w copy.nii", None),
        ("sub-01/anat/old/sub-01_T1w.nii", None),
    ],
)
def test_odd_files_never_vanish_silently(root, odd, name):
    (root / "dataset_description.json").write_text("{")
    found = discover(touch(root, T1, odd), Selection())
    assert set(names(found)) == {"sub-01_T1w", name} - {None}
    assert noted(found, odd) and noted(found, "not valid JSON")


def test_masks_match_by_entities(root):
    touch(root, *SESSIONS, SESSIONS[0].replace("T1w", "T2w"))
    mask = "sub-01/ses-1/anat/sub-01_ses-1_desc-brain_mask.nii.gz"
    wrong = ["anat/sub-01_ses-2_space-MNI152Lin", "anat/sub-01_ses-2_run-2", "func/sub-01_ses-2"]
    touch(root / "derivatives/raw", mask, *(f"sub-01/ses-2/{name}_desc-brain_mask.nii.gz" for name in wrong))
    found = discover(root, Selection(modalities=("T1w", "T2w")), [root / "derivatives"])
    assert [source.mask and source.mask.relative for source in found.sources] == [mask, None, None]
    assert found.links[found.sources[0].mask.dataset] == root / "derivatives/raw" != found.links["raw"]


@pytest.mark.parametrize("sessions", [(), ("1",)])
def test_an_average_stands_for_no_scan(root, sessions):
    prep = touch(root / "derivatives/prep", PREPROC, MASK)
    found = discover(touch(root, *SESSIONS), Selection(sessions=sessions), [prep])
    assert {(source.dataset, source.mask) for source in found.sources} == {("raw", None)}
    assert noted(found, "average", MASK)


def test_an_average_may_have_the_name_of_one_scan(root):
    prep = touch(root / "derivatives/prep", PREPROC, MASK)
    found = discover(touch(root, T1, "sub-01/anat/sub-01_acq-b_T1w.nii"), Selection(), [prep])
    assert [(source.dataset, source.mask) for source in found.sources] == [("raw", None)] * 2


def test_preprocessed_image_stands_in_for_its_only_scan(root):
    prep = touch(root / "derivatives/prep", PREPROC, MASK)
    (source,) = discover(touch(root, SESSIONS[0]), Selection(sessions=("1",)), [prep]).sources
    assert (source.path, source.session, source.mask.path) == (prep / PREPROC, "1", prep / MASK)


def test_sidecar_says_which_scan_was_preprocessed(root):
    prep = touch(root / "derivatives/prep", PREPROC, MASK)
    (prep / MASK.replace(".nii.gz", ".json")).write_text(json.dumps({"RawSources": [f"/data/{SESSIONS[1]}"]}))
    found = discover(touch(root, *SESSIONS), Selection(), [prep])
    assert {(s.session, s.dataset, bool(s.mask)) for s in found.sources} == {
        ("1", "raw", False),
        ("2", "prep", True),
    }


def test_preprocessed_image_without_a_raw_scan(root):
    prep = touch(root / "derivatives/prep", PREPROC, MASK)
    (source,) = discover(root, Selection(), [prep]).sources
    assert (source.dataset, source.mask.path) == ("prep", prep / MASK)


def test_derivatives_as_the_dataset(root):
    touch(root, PREPROC, MASK, *(name.replace("desc", "space-MNI152Lin_desc") for name in (PREPROC, MASK)))
    (source,) = discover(root, Selection()).sources
    assert (source.relative, source.mask.relative, source.mask.dataset) == (PREPROC, MASK, "raw")


def test_real_datasets(data):
    found = discover(data / "clinical", Selection(), [data / "clinical/derivatives/masks"])
    assert [source.mask.path.name for source in found.sources] == [
        name.replace("T1w", "desc-brain_mask.nii.gz") for name in names(found)
    ]
    assert (len(found.sources), found.notes) == (4, [])
    assert len(discover(data / "oasis", Selection()).sources) == 29
    scans = discover(data / "diffusion", Selection(modalities=("dwi",))).sources
    assert [source.bvec.stem for source in scans] == [source.name for source in scans]


EVERY_KIND = {
    "anat": ["T1w", "FLAIR", "inv-1_MP2RAGE", "CT"],
    "func": ["task-a_echo-1_bold", "task-a_sbref"],
    "dwi": ["dwi", "sbref"],
    "fmap": ["dir-AP_epi", "dir-AP_m0scan", "magnitude", "magnitude1", "magnitude2"],
    "pet": ["trc-FDG_pet"],
    "ct": ["ct"],
    "perf": ["asl", "m0scan"],
}


def test_all_modalities(root):
    expected = {(folder, f"sub-01_{name}") for folder, endings in EVERY_KIND.items() for name in endings}
    others = ["func/task-a_part-phase_bold", "func/task-a_phase", "func/task-a_noRF", "fmap/phasediff"]
    touch(root, *(f"sub-01/{folder}/{name}.nii.gz" for folder, name in expected))
    touch(root, *(f"sub-01/{name.replace('/', '/sub-01_')}.nii.gz" for name in others))
    found = discover(root, Selection(modalities=("ALL",)))
    assert {(source.datatype, source.name) for source in found.sources} == expected and not found.others
    assert len(found.notes) == 1 and noted(found, "Phase", "part-phase_bold")
    assert discover(root, Selection()).sources == found.sources
    found = discover(root, Selection(modalities=("T1w",)))
    assert {(s.datatype, s.name) for s in found.others} == expected - {("anat", "sub-01_T1w")} and not found.notes


def test_filters_of_series_have_fmripreps_names(root):
    touch(root, *(f"sub-01/func/sub-01_task-{x}_bold.nii" for x in "ab"), T1)
    touch(root, *(f"sub-01/fmap/sub-01_dir-{x}_epi.nii" for x in ("AP", "PA")))
    (root / "filter.json").write_text('{"bold": {"task": "b", "datatype": "func"}, "fmap": {"direction": "PA"}}')
    found = discover(root, Selection(modalities=("all",), filter_file=root / "filter.json"))
    assert names(found) == ["sub-01_T1w", "sub-01_dir-PA_epi", "sub-01_task-b_bold"]


@pytest.mark.parametrize("label", ["unnamed", "ses-unnamed"])
def test_nipoppys_name_for_no_session(root, label):
    found = discover(touch(root, T1, *SESSIONS), Selection(sessions=(label,)))
    assert (names(found), found.notes) == (["sub-01_T1w"], [])


def test_bidsignore(root):
    touch(root, T1, T1.removesuffix(".gz"), "sub-01/anat/sub-01_acq-bad_T1w.nii", "sub-02/anat/sub-03_T1w.nii")
    (root / ".bidsignore").write_text("*.nii\nsub-02/\n")
    found = discover(root, Selection())
    assert names(found) == ["sub-01_T1w"] and len(found.notes) == 1 and noted(found, ".bidsignore", "acq-bad")
    with pytest.raises(NothingSelectedError, match="bidsignore"):
        discover(root, Selection(("02",)))


def test_an_ignored_scan_may_still_be_part_of_an_average(root):
    prep = touch(root / "derivatives/prep", PREPROC, MASK)
    (root / ".bidsignore").write_text("ses-2")
    (source,) = discover(touch(root, *SESSIONS), Selection(), [prep]).sources
    assert (source.dataset, source.mask) == ("raw", None)


@pytest.mark.parametrize("key", ["Sources", "RawSources"])
@pytest.mark.parametrize("sources", [[T1, T1.replace("T1w", "run-2_T1w")], [T1.replace("T1w", "run-2_T1w")]])
def test_a_preprocessed_image_of_other_scans_is_not_used_whatever_its_name(root, key, sources):
    prep = touch(root / "derivatives/prep", PREPROC, MASK)
    (prep / PREPROC.replace(".nii.gz", ".json")).write_text(json.dumps({key: [f"bids:raw:{s}" for s in sources]}))
    found = discover(touch(root, T1), Selection(), [prep])
    assert [(source.dataset, source.mask) for source in found.sources] == [("raw", None)] and noted(found, PREPROC)


@pytest.mark.parametrize("left", ["sub-02/anat/sub-02_T1w.nii.gz", SESSIONS[1]])
def test_a_preprocessed_image_whose_raw_scan_was_deleted_is_not_used(root, left):
    prep = touch(root / "derivatives/prep", SESSIONS[0].replace("T1w", "desc-preproc_T1w"))
    found = discover(touch(root, left), Selection(), [prep])
    assert [source.relative for source in found.sources] == [left] and noted(found, "raw scan is not in the dataset")


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"acq": "mprge", "run": "*"}, '"acquisition" asks for "mprge", and the scans have "mprage", null.'),
        ({"acq": "mprage", "run": 2, "datatype": "anat"}, 'at once: "acquisition" asks for "mprage", and the scans'),
    ],
)
def test_a_filter_that_leaves_nothing_names_the_key(root, section, words):
    touch(root, *(f"sub-01/anat/sub-01_{end}.nii" for end in ("acq-mprage_run-1_T1w", "run-2_T1w", "T2w")))
    (root / "filter.json").write_text(json.dumps({"t1w": section, "t2": {}}))
    with pytest.raises(NothingSelectedError, match=words) as error:
        discover(root, Selection(modalities=("T1w",), filter_file=root / "filter.json"))
    assert '"datatype"' not in str(error.value)
    found = discover(root, Selection(modalities=("all",), filter_file=root / "filter.json"))
    assert names(found) == ["sub-01_T2w"] and noted(found, "No T1w", words) and noted(found, "no kind of image", "'t2'")


def test_a_session_with_only_other_data_is_no_error(root):
    touch(root, *SESSIONS, "sub-01/ses-3/eeg/sub-01_ses-3_task-a_eeg.edf", "sub-01/ses-4/anat/sub-01_ses-4_T2w.nii")
    found = discover(root, Selection(("01",), ("3",)))
    assert (found.sources, found.idle) == ([], [("sub-01", "3")]) and noted(found, "no scan to check")
    for selection in (Selection(("01",), ("4",), ("T1w",)), Selection(("01",), ("5",)), Selection((), ("3",))):
        with pytest.raises(NothingSelectedError):
            discover(root, selection)
