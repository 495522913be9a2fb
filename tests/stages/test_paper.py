"""What a paper takes from a cohort: all distances, a pair's matches, the maps and the figures."""

import json
import shutil
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import bids_sift
from bids_sift.errors import BidsSiftError
from bids_sift.keypoints.formats import save_keypoints
from bids_sift.settings import KERNELS
from bids_sift.similarity.search import jaccard
from tests.support import reference, sidecar_path, table
from tests.synthetic import random_keypoints

A, B = "sub-01_ses-1_T1w", "sub-01_ses-2_T1w"


def stored_files():
    return sorted(reference().glob("sub-*/*/anat/*_keypoints.npz"))


def test_the_matrix_agrees_with_the_table_of_pairs_with_or_without_a_group_level(tmp_path):
    matrix = bids_sift.distance_matrix(reference())
    assert matrix.shape == (10, 10) and matrix.equals(matrix.T) and not np.diag(matrix).any()
    for row in table(reference() / "group/pairs.tsv"):
        assert matrix.loc[row["scan_a"], row["scan_b"]] == pytest.approx(float(row["distance"]), rel=1e-5)
    early = shutil.copytree(reference(), tmp_path / "out", ignore=shutil.ignore_patterns("group"))
    assert bids_sift.distance_matrix(early).equals(matrix) and not (early / "group").exists()
    assert bids_sift.distance_matrix(stored_files()).equals(matrix)
    with pytest.raises(BidsSiftError, match="no two T2w scans"):
        bids_sift.distance_matrix(reference(), contrast="T2w")


@pytest.mark.parametrize("formulas", ["tuned", "printed"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_weights_of_the_matches_add_up_to_the_distance(kernel, formulas):
    found = bids_sift.matches(reference(), A, B, kernel=kernel, formulas=formulas)
    sets = [bids_sift.load_keypoints(sidecar_path(reference(), "01", n).with_suffix(".npz")) for n in "12"]
    shared, sizes = found.groupby("from_scan")["weight"].sum().min(), sum(len(one.places()) for one in sets)
    union = (sizes if formulas == "tuned" else sum(map(len, sets))) - shared
    distance = bids_sift.distance_matrix(reference(), kernel=kernel, formulas=formulas).loc[A, B]
    assert -np.log(shared / union) == pytest.approx(distance, abs=1e-3)
    assert np.median(np.abs(found["from_x"] - found["to_x"])[:10]) < 2


def test_stored_keypoints_are_put_in_the_atlas_for_the_geometry_kernel(tmp_path):
    expected = np.exp(-bids_sift.distance_matrix(reference()).to_numpy())
    for sets in (stored_files(), [*map(bids_sift.load_keypoints, stored_files())]):
        np.testing.assert_allclose(bids_sift.soft_jaccard(sets, kernel="geometry"), expected, rtol=1e-5)
    loose = [shutil.copy(path, tmp_path) for path in stored_files()[:4]]  # without their sidecars
    found, unaligned = (bids_sift.soft_jaccard(loose, kernel="geometry", align=on)[0, 1] for on in (True, False))
    assert found == pytest.approx(bids_sift.soft_jaccard(stored_files()[:4], kernel="geometry")[0, 1], rel=0.1)
    assert unaligned < found / 2


def test_keypoints_that_do_not_align_are_refused(tmp_path):
    for seed in (0, 1):
        save_keypoints(random_keypoints(seed), tmp_path / f"{seed}.npz")
    with pytest.raises(BidsSiftError, match=r"0\.npz: does not align"):
        bids_sift.soft_jaccard(sorted(tmp_path.iterdir()), kernel="geometry")


def test_of_a_large_matrix_the_nearest_a_sample_and_the_wanted_pairs_are_kept(monkeypatch):
    monkeypatch.setattr(jaccard, "ALL_PAIRS_UP_TO", 10)
    monkeypatch.setattr(jaccard, "_NEAREST", 3)
    distance = np.abs(np.subtract.outer(*[np.arange(200.0)] * 2)) / 100
    pairs = jaccard.Pairs.of_distances(distance, [(199, 0)])
    assert (pairs.find(np.r_[:199, 0], np.r_[1:200, 199]) >= 0).all() and pairs.sampled.sum() == 16 * 200
    np.testing.assert_allclose(pairs.distance("hard"), distance[pairs.a, pairs.b], atol=1e-6)


def test_maps_are_images_in_the_atlas_and_every_figure_is_also_svg():
    group = reference() / "group"
    image = nib.load(path := group / "maps/T1w_space-MNI152NLin2009aSym_desc-SM_matches.nii.gz")
    total = image.get_fdata().sum() * np.prod(image.header.get_zooms()) / 1000
    assert total == pytest.approx(
        json.loads(path.with_suffix("").with_suffix(".json").read_text())["MatchesPerPair"], 0.02
    )
    centre = nib.affines.apply_affine(image.affine, ndimage.center_of_mass(image.get_fdata()))
    assert np.linalg.norm(centre - [0, -20, 8]) < 15
    assert {path.stem for path in group.glob("figures/*.png")} == {path.stem for path in group.glob("figures/*.svg")}
    texts = [node.text for node in ElementTree.parse(group / "figures/T1w_matches.svg").iterfind(".//{*}text")]
    assert {"L", "R", "matches a pair in 1 mL"} <= set(texts) and any("SM, same participant" in text for text in texts)
