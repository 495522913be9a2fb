"""Which volumes of a series are read and used. Masks and alignment are left out, unless a test takes ``data``."""

import gzip
import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_sift.dataset.sources import Source
from bids_sift.errors import BadDataError
from bids_sift.files import file_digest
from bids_sift.registration.alignment import Alignment
from bids_sift.scans import diffusion, echo_planar, series
from bids_sift.scans.any_scan import image_fingerprint, prepare_any
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.images import content_digest, load_image
from bids_sift.scans.preparation import PreparedScan
from bids_sift.scans.series import open_series
from bids_sift.settings import ScanSettings
from bids_sift.stages.participant import scan_memory_gb
from tests.synthetic import texture

HEAD = 200 * texture(1, (24, 26, 22)).data
AFFINE = np.diag([3.0, 3, 3, 1])


def run_of(gains, seed=0):
    noise = np.random.default_rng(seed).normal(0, 4, (*HEAD.shape, len(gains)))
    return np.abs(HEAD[..., None] * gains + noise).astype(np.int16)


def save(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, AFFINE), path)
    return path


def gain(scan):
    return scan.volume.data[HEAD > 0].mean() / HEAD[HEAD > 0].mean()


@pytest.fixture
def prepare(monkeypatch):
    def as_it_is(loaded, name, settings, mask):
        return PreparedScan(loaded.volume, None, "none", None, Alignment(np.eye(4), False, 0), "", loaded.notes)

    monkeypatch.setattr(echo_planar, "prepare_loaded", as_it_is)
    return lambda path, suffix="bold": prepare_any(path, suffix, ScanSettings(), None, *sibling_gradients(path))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.nii.bz2", "a.img", "a.mgz"])
@pytest.mark.parametrize("scaled", [False, True])
def test_volumes_are_those_that_nibabel_reads(tmp_path, name, scaled):
    image = nib.Nifti1Image(run_of([1] * 7) * (0.37 if scaled else 1), AFFINE, dtype=">i2")
    nib.save(image, tmp_path / name)
    expected = nib.load(tmp_path / name).get_fdata()
    with open_series(tmp_path / name) as opened:
        assert opened.count == 7 and not opened.ends_early()
        for numbers in ([1, 2, 6], [0], [5, 3]):
            np.testing.assert_allclose(opened.read(numbers).volume.data, expected[..., numbers], atol=1e-3)


def test_dummy_blank_noise_and_moved_volumes_stay_out_of_the_mean(tmp_path, prepare):
    data = run_of([0, 0, 1.4, 1.15, *[1] * 6, 0, 0])
    data[..., 0], data[..., 6] = 0, np.roll(data[..., 6], 2, axis=0)
    scan = prepare(save(tmp_path / "a.nii", data))
    np.testing.assert_allclose(scan.volume.data, data[..., [4, 5, 7, 8, 9]].mean(axis=3), atol=1e-3)


def test_the_image_of_a_long_run_is_made_from_its_start(tmp_path, prepare):
    path = save(tmp_path / "a.nii.gz", run_of([1] * 200))
    whole, content = prepare(path), path.read_bytes()
    path.write_bytes(content[: len(content) // 2] + bytes(1000) + content[len(content) // 2 + 1000 :])
    scan = prepare(path)
    assert (scan.digest, scan.notes) == (whole.digest, ()) and np.array_equal(scan.volume.data, whole.volume.data)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_truncated_run_is_noted_or_refused(tmp_path, prepare, name):
    content = save(path := tmp_path / name, run_of([1] * 100)).read_bytes()
    path.write_bytes(content[: len(content) // 2])
    assert "is truncated" in prepare(path).notes[0]
    path.write_bytes(content[: len(content) // 20])
    with pytest.raises(BadDataError, match=f"{name}: is truncated or damaged"):
        prepare(path)


@pytest.mark.parametrize("suffix", ["bold", "dwi"])
def test_refusals(tmp_path, prepare, suffix):
    with pytest.raises(BadDataError, match=r"a\.nii: is blank"):
        prepare(save(tmp_path / "a.nii", np.zeros((8, 8, 8, 20), np.int16)), suffix)
    with pytest.raises(BadDataError, match=r"a\.nii: is 2D or too thin"):
        prepare(save(tmp_path / "a.nii", run_of([1] * 3)[:, :, 10:11]), suffix)
    header = nib.Nifti1Header()
    header.set_data_shape((500, 500, 500, 30000))
    (tmp_path / "b.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(BadDataError, match=r"b\.nii\.gz: .*header claims"):
        prepare(tmp_path / "b.nii.gz", suffix)


def test_only_copies_share_a_digest(tmp_path, prepare):
    data = run_of([1] * 20)
    original = save(tmp_path / "a.nii", data)
    content = original.read_bytes()
    (tmp_path / "parts.nii.gz").write_bytes(gzip.compress(content[:50000], 1) + gzip.compress(content[50000:], 9))
    nib.save(nib.load(original).as_reoriented([[2, 1], [0, -1], [1, 1]]), tmp_path / "turned.nii.gz")
    copies = [
        original,
        tmp_path / "parts.nii.gz",
        tmp_path / "turned.nii.gz",
        save(tmp_path / "b.nii", data[..., :5] / 2),
    ]
    assert {(scan.digest, scan.notes) for scan in map(prepare, copies)} == {(prepare(original).digest, ())}

    others = [data, run_of([1] * 20, seed=1), run_of([0.6] * 20, seed=2), data[..., 0], data.mean(axis=3)]
    assert len({prepare(save(tmp_path / "c.nii", other)).digest for other in others}) == len(others)


@pytest.mark.parametrize(
    ("context", "expected", "note"),
    [
        ("volume_type\n" + "control\nlabel\n" * 10 + "m0scan\nnoRF\n", 1, ""),
        ('\ufeff"volume_type"\r\n' + "Control\r\nLabel\r\n" * 10 + "\r\nM0scan\r\nn/a\r\n\r\n", 1, ""),
        ("volume_type\n" + "control\nlabel\n" * 10 + "deltam\nnoRF\n", 0.3, ""),
        ("volume_type\ncontrol\nlabel\n", 0.3, "names 2 volumes, but the image has 22"),
        (None, 0.3, ""),
    ],
)
def test_the_asl_context_leads_to_the_m0_image(tmp_path, prepare, context, expected, note):
    path = save(tmp_path / "sub-1/perf/sub-1_run-1_asl.nii", run_of([0.3] * 20 + [1, 0]))
    before = prepare(path, "asl").digest, image_fingerprint(path, "asl")
    if context:
        (tmp_path / "aslcontext.tsv").write_text(context, "utf-8")
    scan = prepare(path, "asl")
    assert gain(scan) == pytest.approx(expected, abs=0.02) and note in "".join(scan.notes)
    assert bool(scan.notes) == bool(note) and scan.digest == before[0]
    assert (image_fingerprint(path, "asl") == before[1]) == (context is None)


@pytest.mark.parametrize("place", [0, 5, 39])
@pytest.mark.parametrize("bval", ["right", "none", "short", "shifted"])
def test_the_b0_image_is_found_whatever_the_gradient_files_say(tmp_path, prepare, place, bval):
    b = np.where(np.arange(40) == place, 0, 1000)
    path = save(tmp_path / "a_dwi.nii.gz", data := run_of(np.where(b, 0.4, 1)))
    if bval != "none":
        np.savetxt(tmp_path / "a_dwi.bval", {"right": b, "short": b[1:], "shifted": np.roll(b, 1)}[bval])
    scan = prepare(path, "dwi")
    assert np.array_equal(scan.volume.data, data[..., place]) and scan.described == "image"
    assert scan.digest == content_digest(load_image(save(tmp_path / "b0.nii", data[..., place])).volume)
    assert "Only the b=0 image was used" in scan.notes[0] and str(tmp_path) not in scan.notes[0]


def test_diffusion_as_one_volume_and_without_dipy(tmp_path, prepare, monkeypatch):
    assert gain(prepare(save(tmp_path / "a.nii", run_of([1])[..., 0]), "dwi")) == pytest.approx(1, abs=0.01)
    monkeypatch.setattr(diffusion, "find_spec", lambda name: None)
    scan = prepare(save(tmp_path / "a.nii", run_of([1, 0.4, 0.4, 1])), "dwi")
    assert gain(scan) == pytest.approx(1, abs=0.01) and "needs dipy" in scan.notes[0]


def test_only_some_anatomical_scans_may_be_stacked(tmp_path, prepare):
    path = save(tmp_path / "a.nii", run_of([1, 1]))
    assert prepare(path, "PDT2").volume.data.shape == HEAD.shape
    with pytest.raises(BadDataError, match="is a 4D series"):
        prepare(path, "T1w")


def test_the_fingerprint_of_a_long_run(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_HEAD_BYTES", 1 << 16)
    content = save(path := tmp_path / "a.nii", run_of([1] * 200)).read_bytes()
    assert image_fingerprint(path, "T1w") == image_fingerprint(path, "dwi") == file_digest(path)
    assert image_fingerprint(shutil.copy(path, tmp_path / "b.nii"), "bold") == image_fingerprint(path, "bold")
    seen = set()
    for version in (content, content + b"x", content[:-1] + b"x", content[:9000] + b"xx" + content[9002:]):
        path.write_bytes(version)
        seen.add(image_fingerprint(path, "bold"))
    assert len(seen) == 4


def test_memory_is_estimated_from_the_header(tmp_path):
    def estimate(suffix, *shape):
        header = nib.Nifti1Header()
        header.set_data_shape(shape)
        (path := tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
        return scan_memory_gb([Source(path, "a", "sub-1", None, suffix, "", "raw", "")], ScanSettings())

    assert estimate("bold", 104, 90, 72, 1200) == estimate("T1w", 256, 256, 256) == estimate("dwi", 0)
    assert estimate("dwi", 145, 174, 145, 108) > 145 * 174 * 145 * 108 * 4 / 2**30 + 0.5


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("epi/sub-02/ses-2/func/sub-02_ses-2_task-oneback_bold.nii.gz", "bold"),
        ("epi/sub-01/ses-HFDL/dwi/sub-01_ses-HFDL_dwi.nii.gz", "dwi"),
        ("diffusion/sub-a/dwi/sub-a_acq-PA_dwi.nii.gz", "dwi"),
        ("volumes/flipped_sbref.nii.gz", "sbref"),
    ],
)
def test_real_series_are_masked_and_aligned(data, name, suffix):
    scan = prepare_any(data / name, suffix, ScanSettings())
    assert scan.alignment.aligned and scan.mask.shape == nib.load(data / name).shape[:3]
    assert 1100 < scan.mask.sum() * scan.volume.zooms.prod() / 1000 < 1750
