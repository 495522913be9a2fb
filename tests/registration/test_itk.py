"""SimpleITK, whose reader ANTs shares, applies the transforms of ``register``."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from bids_sift.registration.solvers import from_parts
from tests.support import run
from tests.synthetic import random_motion, texture


def save(path, data, sform, qform):
    image = nib.Nifti1Image(data, None)
    image.set_qform(qform, 1)
    image.set_sform(sform, 2)
    nib.save(image, path)
    return path


@pytest.mark.parametrize("disagree", [False, True])
def test_the_transform_resamples_rightly_unless_there_is_a_warning(tmp_path, capsys, disagree):
    data, pose = texture(0, (56, 60, 58)).data, random_motion(np.random.default_rng(0))
    shift = from_parts(np.eye(3), np.zeros(3), np.full(3, 3.0 * disagree))
    fixed = save(tmp_path / "fixed.nii", data, np.eye(4), np.eye(4))
    moving = save(tmp_path / "moving.nii", data, pose, shift @ pose)
    assert run("register", fixed, moving, "-o", tmp_path / "xfm.txt") == 0
    images = [sitk.ReadImage(str(path)) for path in (moving, fixed)]
    moved = sitk.GetArrayFromImage(sitk.Resample(*images, sitk.ReadTransform(str(tmp_path / "xfm.txt")))).T
    assert (np.corrcoef(moved.ravel(), data.ravel())[0, 1] > 0.99) != disagree
    warning = " ".join(capsys.readouterr().err.split())
    assert all((words in warning) == disagree for words in ("moving.nii", "qform and sform disagree", "ITK and ANTs"))
    assert "fixed.nii" not in warning
