"""Which files check takes, and which ids it gives them."""

import nibabel as nib
import numpy as np
import pytest

from bids_sift.errors import BadDataError, MissingInputError, NoBrainError, NothingSelectedError, UsageError
from bids_sift.files import write_json
from bids_sift.intake.finding import find_sources
from bids_sift.intake.unknown_images import prepare_head
from bids_sift.settings import ScanSettings
from bids_sift.store.finished import input_digest
from tests.intake.exports import NOISE, found, write_image


def folder_of(root, *names):
    for name in names:
        write_image(root / name)
    return root


def ids(sources):
    return {s.relative: (s.given_id, s.session) for s in sources.values()}


def test_every_format_at_any_depth_is_one_scan_under_a_name_of_its_own(tmp_path):
    root = folder_of(tmp_path / "x", "a.nii", "b 1/é, [2]\n/a.NII.GZ", "b 1/é_ [2]_/a.NII.GZ", "c.mgz", "d.hdr")
    for name in ("e.mnc", "f.nrrd", "g.mha", "notes.txt", "._a.nii"):
        (root / name).touch()
    (root / "loop").symlink_to(root)
    sources, others, intake = found(root)
    odd = ["x/b 1/é, [2]\n/a.NII.GZ", "x/b 1/é_ [2]_/a.NII.GZ"]
    assert ids(sources).keys() == {"x/a.nii", *odd, "x/c.mgz", "x/d.hdr", "x/e.mnc", "x/f.nrrd", "x/g.mha"}
    assert len({s.participant for s in sources.values()}) == 8
    assert {r"x/b 1/é, [2]\x0a/a.NII.GZ", odd[1]} <= set(sources)
    assert not others and intake.about_ids.startswith("No ids were found")


@pytest.mark.parametrize(
    ("names", "expected", "origin"),
    [
        (["a_0000.nii", "a_0001.nii", "b_0000.nii", "b_0001.nii"], ["a", "a", "b", "b"], "nnU-Net"),
        (["img_0000.nii", "img_0001.nii", "img_0002.nii"], ["", "", ""], "No ids"),
        (["BraTS19_X_1_flair.nii", "BraTS19_X_1_t1ce.nii", "BraTS19_X_1_seg.nii"], ["BraTS19_X_1"] * 2, "BraTS"),
        (["sub-1_ses-a_T1w.nii", "sub-2_T2w.nii"], ["1", "2"], "BIDS"),
    ],
)
def test_ids_from_a_plain_layout(tmp_path, names, expected, origin):
    sources, _, intake = found(folder_of(tmp_path / "x", *names))
    assert sorted(s.given_id for s in sources.values()) == expected and origin in intake.about_ids


def test_two_datasets_number_their_people_anew_and_paths_of_one_name_stay_apart(tmp_path):
    for root in (roots := [tmp_path / "a/bids", tmp_path / "b/bids"]):
        folder_of(root, "sub-1/anat/sub-1_T1w.nii")
        write_json(root / "dataset_description.json", {"Name": "x", "BIDSVersion": "1.10.0"})
    first, second = found(*roots)[0].values()
    assert (first.relative, first.suffix, second.found_in) == ("a/bids/sub-1/anat/sub-1_T1w.nii", "T1w", "b/bids")
    assert first.participant != second.participant


def test_the_pattern_gives_ids_and_names_what_it_misses(tmp_path):
    root = folder_of(tmp_path / "x", "P1_1.nii", "P1_2.nii", "other.nii")
    sources, _, intake = found(root, id_pattern=r"(?P<id>P\d+)_(?P<session>\d+)")
    assert ids(sources) == {"x/P1_1.nii": ("P1", "1"), "x/P1_2.nii": ("P1", "2"), "x/other.nii": ("", None)}
    assert "x/other.nii" in intake.notes[0] and "--id-pattern" in intake.about_ids
    for pattern, cause in (("(", "no regular expression"), (r"P\d", "needs the group id"), ("(?P<id>Q)", "none of")):
        with pytest.raises(UsageError, match=cause):
            found(root, id_pattern=pattern)


@pytest.mark.parametrize("spelling", ["x/{}", "{}", "{root}/{}", ".\\x\\{}"])
def test_a_manifest_names_files_or_folders_in_any_usual_way(tmp_path, spelling):
    root = folder_of(tmp_path / "x", "a.nii", "b/1.nii", "b/2.nii")
    a, b, gone = (spelling.format(name, root=root) for name in ("a.nii", "b", "gone.nii"))
    (table := tmp_path / "m.csv").write_text(
        f"Cohort\n\nPath;ID;Session;Contrast;Sex\n{a};007;1.0;t1;F\n{b};8;;;M\n{gone};9;;;\n"
    )
    sources, _, intake = found(root, manifest_file=table)
    assert ids(sources) == {"x/a.nii": ("007", "1"), "x/b/1.nii": ("8", None), "x/b/2.nii": ("8", None)}
    assert sources["x/a.nii"].suffix == "T1w" and intake.manifest.has_sex and "gone.nii" in " ".join(intake.notes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id\n1\n", "no column path"),
        ("path,id\n", "no rows"),
        ("path,id\na.nii,1\na.nii,2\n", "lines 2 and 3 disagree"),
        ("path\nb\n", "none of"),
    ],
)
def test_a_wrong_manifest_is_refused(tmp_path, text, cause):
    (table := tmp_path / "m.csv").write_text(text)
    with pytest.raises(BadDataError, match=f"m.csv: .*{cause}"):
        found(folder_of(tmp_path / "x", "a.nii"), manifest_file=table)


def test_wrong_paths_are_refused(tmp_path):
    root, out = folder_of(tmp_path / "x", "a_mask.nii"), tmp_path / "out"
    for paths, output, kind, cause in (
        ([tmp_path / "y"], out, MissingInputError, "no such file"),
        ([root, root], out, UsageError, "given twice"),
        ([root], root, UsageError, "is the output folder"),
        ([root], out, NothingSelectedError, "a_mask.nii is a mask"),
    ):
        with pytest.raises(kind, match=cause):
            find_sources(paths, output)


@pytest.mark.parametrize(
    ("volumes", "zoom", "suffix"), [(4, 1.0, "image"), (4, 3.0, "epi"), (12, 1.0, "image"), (20, 1.0, "epi")]
)
def test_a_4d_file_is_a_series_or_several_contrasts(tmp_path, volumes, zoom, suffix):
    write_image(tmp_path / "x/1.nii", np.stack([NOISE] * volumes, -1), zoom)
    sources = found(tmp_path / "x")[0]
    assert list(sources) == (["x/1.nii"] if volumes > 16 else sorted(f"x/1.nii#{n + 1}" for n in range(volumes)))
    assert {(source.relative, source.suffix) for source in sources.values()} == {("x/1.nii", suffix)}


def test_a_channel_opens_as_its_own_volume_unless_it_repeats_another(tmp_path):
    write_image(tmp_path / "x/1.nii", np.stack([NOISE, NOISE[::-1], NOISE], -1), 1.5)
    first, second, third = found(tmp_path / "x")[0].values()
    with second.opened() as path:
        image = nib.load(path)
        assert np.array_equal(image.get_fdata(), NOISE[::-1]) and image.header.get_zooms() == (1.5, 1.5, 1.5)
    with pytest.raises(NoBrainError, match="values of channel 1") as error, third.opened():
        pass
    assert not error.value.reason.bars_all_clear and input_digest(first) != input_digest(second)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (np.zeros((20, 20, 20), np.int16), "is blank"),
        ((NOISE > 400).astype(np.uint8), "mask or a label map"),
        (NOISE.repeat(7, 0).repeat(7, 1).repeat(7, 2), "mask or a label map"),
        (NOISE[..., :3], "too few slices"),
        (np.random.default_rng(0).random((30, 30, 30), np.float32), "no head"),
    ],
)
def test_what_is_no_head_is_told_by_its_content(tmp_path, data, reason):
    nib.save(nib.Nifti1Image(data, np.diag([3, 3, 3, 1])), tmp_path / "1.nii")
    with pytest.raises(NoBrainError, match=reason):
        prepare_head(tmp_path / "1.nii", "image", ScanSettings())
