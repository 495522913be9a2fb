"""Every image is a source, or is passed over with a reason."""

import pytest

from bids_sift.dataset import schema
from bids_sift.dataset.discovery import discover
from bids_sift.dataset.exclusion import matching
from bids_sift.dataset.passed_over import PassedOver
from bids_sift.dataset.sources import Selection
from tests.dataset.test_discovery import MASK, PREPROC, SESSIONS, T1, names, touch

ALL = Selection(modalities=("all",))


@pytest.fixture
def root(tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}")
    return touch(tmp_path, T1)


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("anat/sub-01_part-phase_T1w.nii", "phase"),
        ("fmap/sub-01_phasediff.nii", "phase"),
        ("fmap/sub-01_TB1map.nii", "scanner's fields"),
        ("dwi/sub-01_S0map.nii", "derived from a diffusion"),
        ("dwi/sub-01_FA.nii", "derived from a diffusion"),
        ("anat/sub-01_T2w.npy", "convert it"),
        ("anat/sub-01_space-MNI_T1w.nii", "another version"),
        ("anat/sub-01_desc-brain_mask.mgz", "mask"),
        ("anat/sub-01_T1w_defacemask.nii", "mask"),
        ("anat/sub-01_T1.nii", "misnamed: T1 is"),
        ("func/sub-01_T2w.nii", "belongs in anat"),
        ("ieeg/sub-01_CT.nii", "belongs in anat or ct"),
        ("mrs/sub-01_svs.nii", "spectroscopy"),
        ("func/sub-01_task-a_cbv.nii", "not compared"),
        ("anat/sub-01_T2w.mgz", "convert it"),
        ("anat/sub-01_space-MNI_T2w.nii", "template"),
        ("anat/sub-01_desc-preproc_T1w.nii", "another version"),
        ("anat/sub-01_acq-bad_T1w.nii", ".bidsignore"),
        ("func/sub-01_task-b_bold.nii", "filter file"),
    ],
)
def test_reasons(root, path, words):
    touch(root, f"sub-01/{path}")
    (root / ".bidsignore").write_text("*acq-bad*")
    (root / "filter.json").write_text('{"bold": {"task": "a"}}')
    found = discover(root, Selection(modalities=("all",), filter_file=root / "filter.json"))
    (image,) = found.passed_over
    assert (names(found), image.participant, image.path) == (["sub-01_T1w"], "sub-01", f"sub-01/{path}")
    assert words in image.reason.text


def test_images_count_within_the_selected_sessions(root):
    touch(root, *SESSIONS, "stray.nii", *(f"sub-01/ses-{n}/func/sub-01_ses-{n}_noRF.nii" for n in (1, 2)))
    stray, noise = discover(root, Selection(sessions=("2",))).passed_over
    assert noise == PassedOver("sub-01", "2", "sub-01/ses-2/func/sub-01_ses-2_noRF.nii", noise.reason, "noRF")
    assert (stray.participant, stray.path) == ("", "stray.nii")


def test_a_scan_with_a_stand_in_is_not_passed_over(root):
    found = discover(root, ALL, [touch(root / "derivatives/prep", PREPROC, MASK)])
    assert found.sources[0].raw.relative == T1 and not found.passed_over


def test_an_angiogram_is_tried_like_any_scan(root):
    found = discover(touch(root, "sub-01/anat/sub-01_angio.nii"), ALL)
    assert names(found) == ["sub-01_T1w", "sub-01_angio"]


def test_a_folder_that_cannot_be_listed_bars_the_all_clear(root):
    (root / "sub-01/ses-2").symlink_to("not-fetched")
    (folder,) = discover(root, ALL).passed_over
    assert folder.path == "sub-01/ses-2" and folder.reason.bars_all_clear


def test_an_image_is_accounted_for_however_deep_it_lies(root):
    deep = "sub-01/ses-2/anat/old/copy/2/sub-01_ses-2_T1w.nii"
    touch(root, deep, f"sub-01/{'d/' * 110}sub-01_T1w.nii", "sub-01/ses-2/meg/a.ds/hz.ds/hz.meg4")
    for name in ("up", "again"):
        (root / "sub-01/anat" / name).symlink_to("..")
    limit, image = discover(root, ALL).passed_over
    assert "over 100 folders deep" in limit.reason.text and limit.reason.bars_all_clear
    assert image.path == deep and image.reason.bars_all_clear


def test_what_the_user_left_out_bars_nothing(root):
    touch(root, "stray.nii", "sub-01/anat/sub-01_T2w.mgz", "sub-01/anat/sub-01_T1.nii", *SESSIONS)
    assert sum(image.reason.bars_all_clear for image in discover(root, ALL).passed_over) == 3
    found = discover(root, Selection(modalities=("T1w",), excluded=("stray*", "*_T1.nii", "ses-2")))
    assert names(found) == ["sub-01_T1w", "sub-01_ses-1_T1w"]
    assert len(found.passed_over) == 4 and not any(image.reason.bars_all_clear for image in found.passed_over)


@pytest.mark.parametrize(
    ("pattern", "fits"),
    [
        *(
            (own, True)
            for own in ("*.nii", "b[1].nii", "test", "test/", "./test/*", "**/b*", "deep/b*", "test/**/*.nii")
        ),
        *((own, True) for own in ("/data/test/deep/*", "../data/test")),
        *((own, False) for own in ("b", "est", "*.npy", "data", "*data*", "test/b*", "/other/test/*")),
    ],
)
def test_patterns_of_exclusion(pattern, fits, monkeypatch):
    monkeypatch.chdir("/usr")
    assert bool(matching([pattern], ["test/deep/b[1].nii"], "/data/test/deep/b[1].nii")) == fits


def test_the_new_modalities_by_name(root):
    touch(root, "sub-01/fmap/sub-01_magnitude1.nii", "sub-01/fmap/sub-01_magnitude2.nii", "sub-01/ct/sub-01_ct.nii")
    found = discover(root, Selection(modalities=("Magnitude", "ct", "PET")))
    kinds = [(source.datatype, source.suffix) for source in found.sources]
    assert kinds == [("ct", "CT"), ("fmap", "magnitude1"), ("fmap", "magnitude2")]
    assert found.notes == ["Modalities have no selected scan: pet."]


@pytest.mark.parametrize("selection", [ALL, Selection(), Selection(modalities=("S0map", "MTR", "PD", "T1w"))])
def test_every_image_that_bids_allows_is_accounted_for_without_a_warning(root, selection):
    paths = {T1}
    for rule in schema.IMAGE_RULES:
        values = {"sub": "01", "part": "mag", "mod": "T1w"}
        start = "_".join(f"{key}-{values.get(key, 1)}" for key in rule.entities)
        paths |= {f"sub-01/ses-1/{folder}/{start}_{s}.nii" for folder in rule.datatypes for s in rule.suffixes}
    found = discover(touch(root, *paths), selection)
    assert sorted([s.relative for s in found.sources + found.others] + [p.path for p in found.passed_over]) == sorted(
        paths
    )
    assert len(paths) > 70 and not found.notes and not any("misnamed" in p.reason.text for p in found.passed_over)
