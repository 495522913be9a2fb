"""The thesis's synthetic trial for its five methods, large rotations, and registration across contrasts and people."""

import itertools
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.common import arguments, span, volume_of
from bids_sift.api import register
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.volume import Volume, cropped, resampled
from bids_sift.registration.pairwise import RegistrationError, register_keypoints
from bids_sift.registration.solvers import apply, from_parts
from bids_sift.settings import ESTIMATORS, METHODS

FAILURE_MM = 5.0
DENSE = ExtractionSettings(dense=True)  # as `bids_sift register` extracts
BRAIN = "oasis/sub-0101/ses-1/anat/sub-0101_ses-1_T1w.nii.gz"
CONTRAST = "contrasts/sub-{0}/anat/sub-{0}_{1}.nii.gz"
BETWEEN_PEOPLE = {
    "T1w, T1w": (BRAIN, "oasis/sub-0111/ses-1/anat/sub-0111_ses-1_T1w.nii.gz"),
    "T1w 19, T2w 07": (CONTRAST.format("19", "T1w"), CONTRAST.format("07", "T2w")),
    "T1w 07, T2w 19": (CONTRAST.format("07", "T1w"), CONTRAST.format("19", "T2w")),
    "T2w, stroke T2w": (CONTRAST.format("07", "T2w"), "volumes/stroke_T2w.nii.gz"),
    "T1w, stroke T2w": (BRAIN, "volumes/stroke_T2w.nii.gz"),
    "chest CT, chest CT": ("volumes/chest_a_ct.nii.gz", "volumes/chest_b_ct.nii.gz"),
}


def foreground(volume: Volume) -> np.ndarray:
    """The brain of a stripped scan, or the lungs of a CT."""
    if volume.data.min() > -500:
        return volume.data > 0
    air = volume.data < -400
    body = np.stack([ndimage.binary_fill_holes(~layer) for layer in air.T]).T
    parts, _ = ndimage.label(air & body)
    sizes = np.bincount(parts.ravel())
    return np.isin(parts, 1 + np.flatnonzero(sizes[1:] > 0.2 * sizes[1:].max()))


def points_in(volume: Volume) -> np.ndarray:
    """World points that fill the foreground."""
    return apply(volume.affine, np.argwhere(foreground(volume)[::4, ::4, ::4]) * 4.0)


def random_motion(rng: np.random.Generator, centre: np.ndarray) -> np.ndarray:
    """10 to 30 degrees either way about each axis, and up to 10 mm along each."""
    turn = Rotation.from_euler("xyz", rng.uniform(10, 30, 3) * rng.choice([-1, 1], 3), degrees=True)
    return from_parts(turn.as_matrix(), centre, centre + rng.uniform(-10, 10, 3))


def moved(volume: Volume, motion: np.ndarray) -> Volume:
    """The volume after a motion, interpolated anew on an upright grid that holds all of it."""
    inner = cropped(Volume(volume.data, motion @ volume.affine))
    corners = apply(inner.affine, np.indices((2, 2, 2)).reshape(3, -1).T * np.array(inner.data.shape))
    step = float(volume.zooms.min())
    affine = from_parts(np.eye(3) * step, np.zeros(3), corners.min(axis=0))
    return resampled(inner, tuple((np.ptp(corners, axis=0) / step).astype(int)), affine, float(volume.data.min()))


def point_error(found: np.ndarray, true: np.ndarray, points: np.ndarray) -> float:
    """Mean distance in mm between where two matrices take the points."""
    return float(np.linalg.norm(apply(found - true, points), axis=1).mean())


def synthetic_trial(data: Path, count: int) -> None:
    """One scan against moved copies of itself."""
    volume, rng = volume_of(data / BRAIN), np.random.default_rng(0)
    fixed, points = extract_keypoints(volume, DENSE), points_in(volume)
    results: dict[str, list[tuple[float, float]]] = {method: [] for method in METHODS}
    for _ in range(count):
        motion = random_motion(rng, points.mean(axis=0))
        moving = extract_keypoints(moved(volume, motion), DENSE)
        for method in METHODS:
            start = time.process_time()
            result = register_keypoints(fixed, moving, method=method)
            seconds = time.process_time() - start
            results[method].append((point_error(result.matrix @ motion, np.eye(4), points), seconds))
    for method, rows in results.items():
        errors, times = np.array(rows).T
        print(
            f"{method:14} {errors.mean():.3f} +- {errors.std():.3f} mm, "
            f"{(errors > FAILURE_MM).sum()} failures, {np.median(times):.2f} processor s"
        )
    for angle in (90, 180):
        errors = []
        for axis in (*np.eye(3), np.ones(3) / np.sqrt(3)):
            turn = Rotation.from_rotvec(axis * angle, degrees=True).as_matrix()
            motion = from_parts(turn, points.mean(axis=0), points.mean(axis=0) + rng.uniform(-10, 10, 3))
            found = register_keypoints(fixed, extract_keypoints(moved(volume, motion), DENSE)).matrix
            errors.append(point_error(found @ motion, np.eye(4), points))
        print(f"{angle} degrees, mm: {span(errors)}")


def one_person_two_contrasts(data: Path, count: int) -> None:
    """The scans come registered, so the motion is the truth, up to the error of that registration."""
    for person, estimator in [(p, e) for p in ("07", "19") for e in ESTIMATORS]:
        t1, t2 = (volume_of(data / CONTRAST.format(person, suffix)) for suffix in ("T1w", "T2w"))
        settings, points, rng = (
            ExtractionSettings(orientation=estimator, dense=True),
            points_in(t1),
            np.random.default_rng(0),
        )
        fixed, errors, states = extract_keypoints(t1, settings), [], np.zeros(4, int)
        for _ in range(count):
            motion = random_motion(rng, points.mean(axis=0))
            result = register_keypoints(fixed, extract_keypoints(moved(t2, motion), settings))
            errors.append(point_error(result.matrix @ motion, np.eye(4), points))
            states += result.state_transitions
        print(
            f"T1w to T2w of {person}, {estimator}, mm: {span(errors, 2)}; states {np.round(states / states.sum(), 2)}"
        )


def by_edges(data: Path, count: int) -> None:
    """The same pairs with the method ``edges``, and how far the results of any two transforms lie apart."""
    for person in ("07", "19"):
        t1, t2 = (volume_of(data / CONTRAST.format(person, suffix)) for suffix in ("T1w", "T2w"))
        points, rng, found, start = points_in(t1), np.random.default_rng(0), [], time.process_time()
        for _ in range(count):
            motion = random_motion(rng, points.mean(axis=0))
            images = (nib.Nifti1Image(volume.data, volume.affine) for volume in (t1, moved(t2, motion)))
            found.append(register(*images, method="edges").matrix @ motion)
        seconds = (time.process_time() - start) / count
        errors = [point_error(matrix, np.eye(4), points) for matrix in found]
        apart = max((point_error(a, b, points) for a, b in itertools.combinations(found, 2)), default=0)
        print(f"T1w to T2w of {person}, edges, mm: {span(errors, 2)}; {apart:.3f} apart; {seconds:.1f} processor s")


def overlap(fixed: Volume, moving: Volume, matrix: np.ndarray) -> float:
    """Dice coefficient of two boolean volumes."""
    placed = resampled(Volume(moving.data, matrix @ moving.affine), fixed.data.shape, fixed.affine).data > 0.5
    size = moving.data.sum() * abs(np.linalg.det(matrix @ moving.affine) / np.linalg.det(fixed.affine))
    return float(2 * (placed & fixed.data).sum() / (fixed.data.sum() + size))


def between_people(data: Path, count: int) -> None:
    """Before is with the centres put together and then moved, since world origins may be anywhere."""
    for name, paths in BETWEEN_PEOPLE.items():
        a, b = (volume_of(data / path) for path in paths)
        masks, points = [Volume(foreground(v), v.affine) for v in (a, b)], points_in(b)
        fixed, rng, centre = extract_keypoints(a, DENSE), np.random.default_rng(0), points_in(a).mean(axis=0)
        before, after, inliers, landed = [], [], [], []
        for _ in range(count):
            motion = random_motion(rng, centre) @ from_parts(np.eye(3), points.mean(axis=0), centre)
            before.append(overlap(*masks, motion))
            try:
                result = register_keypoints(fixed, extract_keypoints(moved(b, motion), DENSE))
            except RegistrationError as error:
                print("   ", error)
                continue
            after.append(overlap(*masks, result.matrix @ motion))
            inliers.append(result.inliers)
            landed.append(apply(result.matrix @ motion, points))
        line = f"{name}: Dice {np.mean(before):.2f} before; {count - len(after)} of {count} refused"
        if after:
            spread = np.linalg.norm(landed - np.mean(landed, axis=0), axis=2).mean()
            line += f"; Dice {np.mean(after):.3f} +- {np.std(after):.3f} after, spread {spread:.1f} mm, "
            line += f"{np.mean(inliers):.0f} inliers"
        print(line)


if __name__ == "__main__":
    args = arguments(__doc__, transforms=100, repeats=10, edges=20)
    synthetic_trial(args.data, args.transforms)
    one_person_two_contrasts(args.data, args.repeats)
    by_edges(args.data, args.edges)
    between_people(args.data, args.repeats)
