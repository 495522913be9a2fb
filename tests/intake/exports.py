"""Small DICOM exports and folders of images, for the tests of check."""

import nibabel as nib
import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from bids_sift.intake.finding import find_sources

NAME, BORN = "Quixote^Dulcinea", "19470329"
NOISE = np.random.default_rng(0).integers(0, 900, (8, 8, 6)).astype(np.int16)


def write_image(path, data=NOISE, zoom=1.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, np.diag([zoom, zoom, zoom, 1])), path)
    return path


def _slice(image, index, uids, fields):
    """In DICOM's axes x and y run the other way, and a row of pixels runs along the image's first axis."""
    pixels, affine = np.asanyarray(image.dataobj)[..., index].T, np.diag([-1, -1, 1, 1]) @ image.affine
    zooms, file = np.linalg.norm(affine[:3, :3], axis=0), Dataset()
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    file.SOPClassUID, file.SOPInstanceUID = MRImageStorage, f"{uids[1][:50].rstrip('.')}.{index + 1}"
    file.StudyInstanceUID, file.SeriesInstanceUID, file.InstanceNumber = *uids, index + 1
    file.ImagePositionPatient = [f"{value:.4f}" for value in (affine @ [0, 0, index, 1])[:3]]
    file.ImageOrientationPatient = [f"{value:.6f}" for value in (affine[:3, :2] / zooms[:2]).T.ravel()]
    file.PixelSpacing, file.SliceThickness = [f"{zooms[1]:.4f}", f"{zooms[0]:.4f}"], f"{zooms[2]:.4f}"
    file.set_pixel_data(np.ascontiguousarray(pixels, np.int16), "MONOCHROME2", 16, generate_instance_uid=False)
    file.update(fields)
    return file


def write_series(folder, image=None, *, patient="P1", day="20240102", number=1, pack=None, **fields):
    """A file for each slice, with no extension. Returns their paths."""
    image = nib.Nifti1Image(NOISE, np.eye(4)) if image is None else image
    image = nib.Nifti1Image(np.asanyarray(image.dataobj), image.affine)
    uids = generate_uid(entropy_srcs=[patient, day]), generate_uid(entropy_srcs=[patient, day, str(number)])
    usual = {"PatientName": NAME, "PatientBirthDate": BORN, "PatientID": patient, "Modality": "MR", "StudyDate": day}
    usual |= {"StudyTime": "0930", "SeriesNumber": number, "SeriesDescription": "t1_mprage"}
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{uids[1][-8:]}-{index}" for index in range(image.shape[2])]
    for index, path in enumerate(paths):
        file = _slice(image, index, uids, usual | {"ImageType": ["ORIGINAL", "PRIMARY", "M"]} | fields)
        if pack:
            file.compress(pack, generate_instance_uid=False)
        file.save_as(path, enforce_file_format=True)
    return paths


def found(*paths, **options):
    """The sources by name, the reasons of the other images by path, and the intake."""
    intake = find_sources(paths, paths[0].with_name("out"), **options)
    return {s.name: s for s in intake.sources}, {image.path: image.reason.text for image in intake.passed_over}, intake
