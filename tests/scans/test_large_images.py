"""Volumes that are too large to work on, and headers that only claim to be."""

import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from bids_sift.dataset.sources import Source
from bids_sift.errors import BadDataError
from bids_sift.keypoints.volume import zero_background
from bids_sift.scans import large_images
from bids_sift.scans.images import content_digest, load_image
from bids_sift.scans.series import open_series
from bids_sift.settings import ScanSettings
from bids_sift.stages.participant import _those_that_fit, scan_memory_gb


@pytest.mark.parametrize("seed", range(8))
def test_an_image_that_is_averaged_down_keeps_its_place_and_its_digest(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(large_images, "MOST_VOXELS", 100_000)
    monkeypatch.setattr(large_images, "_SLAB_VOXELS", 30_000)
    random = np.random.default_rng(seed)
    data = np.full((70, 75, 81), (0, -7)[seed % 2], (np.int16, np.float32)[seed // 2 % 2])
    data[5:61, 9:70, 14:] = random.integers(1, 900, (56, 61, 67))
    affine = nib.affines.from_matvec((np.eye(3) * random.choice([0.4, -0.4], 3))[random.permutation(3)], [3, 4, 5])
    kind, name = [(nib.Nifti1Image, "a.nii.gz"), (nib.MGHImage, "a.mgz")][seed // 4]
    kind(data, affine).to_filename(path := tmp_path / name)
    small, digest, notes = large_images._reduced(path)
    assert digest == content_digest(zero_background(load_image(path).volume)) and "2 x 2 x 2" in notes[-1]
    assert np.allclose(small.data, data[:, :74, :80].reshape(35, 2, 37, 2, 40, 2).mean(axis=(1, 3, 5)))
    assert np.allclose(small.affine[:, 3], affine @ [0.5, 0.5, 0.5, 1], atol=1e-4)


def test_a_header_that_claims_more_than_its_file_holds_takes_no_memory(tmp_path):
    header = nib.MGHImage(np.zeros((4, 4, 4), np.float32), np.eye(4)).header
    header.set_data_shape((800, 800, 800))
    (path := tmp_path / "a.mgz").write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    tracemalloc.start()
    with pytest.raises(BadDataError, match=r"a\.mgz"), open_series(path) as series:
        series.read([0])
    with pytest.raises(BadDataError, match=r"a\.mgz"):
        large_images.within_memory(path, "T1w", load_image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_memory_is_planned_from_the_header_and_a_scan_that_needs_too_much_stops_no_other(tmp_path):
    def source(suffix, *shape):
        header = nib.Nifti1Header()
        header.set_data_shape(shape)
        (path := tmp_path / f"sub-1_{suffix}.nii").write_bytes(header.binaryblock + bytes(4))
        return Source(path, f"sub-1_{suffix}", "sub-1", None, suffix, "anat", "raw", path.name)

    usual, fine, series = source("T1w", 256, 256, 176), source("CT", 512, 512, 600), source("dwi", 200, 200, 200, 99)
    assert scan_memory_gb([usual], ScanSettings()) < scan_memory_gb([fine], ScanSettings()) < 1.25
    assert _those_that_fit([usual, fine, series], tmp_path / "out", ScanSettings(), 1.5, False) == [usual, fine]
    assert "raise --mem-gb" in next(tmp_path.glob("out/**/*failure.json")).read_text()
