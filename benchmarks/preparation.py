"""Alignment, masks and contrast of real scans, how far faults move an alignment, and what must not align."""

from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import faults
from benchmarks.common import arguments, scans_of, span, volume_of
from bids_sift.keypoints.volume import Volume, nearest_values, working_grid
from bids_sift.registration.fitting import Fit, fit_template
from bids_sift.registration.mni import mni_template
from bids_sift.registration.solvers import apply
from bids_sift.scans.brain_extraction import atlas_mask
from bids_sift.scans.contrast import measure_contrast
from bids_sift.scans.images import load_image
from bids_sift.scans.masks import load_mask
from bids_sift.scans.shading import measure_shading
from bids_sift.scans.voxel_faults import fill_empty_slices

DAMAGED = (
    "protocols/sub-01/ses-2/anat/sub-01_ses-2_T1w.nii.gz",
    "protocols/sub-04/ses-1/anat/sub-04_ses-1_T2w.nii.gz",
    "protocols/sub-03/ses-2/anat/sub-03_ses-2_FLAIR.nii.gz",
    "ixi/sub-IXI039/anat/sub-IXI039_T1w.nii.gz",
    "oasis/sub-0061/ses-1/anat/sub-0061_ses-1_T1w.nii.gz",
)


def fitted(volume: Volume) -> Fit:
    """The fit to the MNI template, with no help from keypoints."""
    return fit_template(volume, mni_template(), list)


def summary(fits: list[Fit]) -> str:
    """How many count as a brain, and their measures."""
    correlations, edges = span([fit.correlation for fit in fits], 2), span([fit.edges for fit in fits], 2)
    return f"{sum(fit.holds for fit in fits)} of {len(fits)} align; correlation {correlations}; edges {edges}"


def real_scans(data: Path, every: int) -> None:
    """Each dataset's fits and shading, the masks of ixi, and the contrast of each suffix."""
    template, contrasts, overlaps = mni_template(), {"T1w": [], "T2w": [], "FLAIR": []}, []
    for name in ("ixi", "oasis", "protocols", "contrasts", "tumours"):
        fits, ratios = [], []
        for suffix, found in contrasts.items():
            for path in scans_of(data / name, suffix)[:: every if name in ("ixi", "oasis") else 1]:
                grid = working_grid(volume := volume_of(path), 2.0)
                fits.append(fitted(grid))
                shading = measure_shading(grid, to_atlas := np.linalg.inv(fits[-1].matrix), template)
                ratios.append(shading.ratio)
                found.append(measure_contrast(grid := shading.removed_from(grid), to_atlas))
                if name == "ixi":
                    given = next((data / name / "derivatives/masks" / path.parts[-3]).glob("anat/*_mask.nii.gz"))
                    ours, theirs = atlas_mask(volume, to_atlas, template, grid), load_mask(given, volume)
                    overlaps.append(2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()))
        print(f"{name}: {summary(fits)}; shading {span(ratios, 2)}")
    print(f"Dice with the masks of ixi: {span(overlaps)}")
    for suffix, found in contrasts.items():
        print(f"{suffix}: fluid {span([c.fluid for c in found], 2)}; white less grey {span([c.white for c in found])}")
    paths = [*data.glob("epi/**/*_bold.nii.gz"), *data.glob("*/**/*_dwi.nii.gz"), data / "volumes/flipped_sbref.nii.gz"]
    series = [load_image(path, series=True).volume for path in paths]
    print(f"echo-planar, first volumes: {summary([fitted(Volume(s.data[..., 0], s.affine)) for s in series])}")


def all_faults(data: Path) -> dict[str, Callable[[nib.Nifti1Image], nib.Nifti1Image]]:
    """Each at the strongest that users have reported, or beyond."""
    damage = faults.reported_faults(data)
    return {
        "bias field of 8": lambda image: damage.bias_field(image, 8),
        "one voxel side 1.3 times too short": lambda image: damage.wrong_voxel_size(image, 1, 1 / 1.3),
        "overflow": lambda image: damage.int16_wrap(image, 75),
        "4 mm of motion": lambda image: damage.head_motion(image, 4),
        "defaced into the brain": damage.deface_into_brain,
        "noise": lambda image: faults.noise(image, 0.7),
        "ghosts": lambda image: faults.ghosts(image, 0.3),
        "a fifth of the slices empty": lambda image: faults.blank_slices(image, 0.2),
        "slices of 6 mm": lambda image: faults.large_voxels(image, 6, (2,)),
        "the top 70 mm": lambda image: faults.partly_covered(image, 70),
        "a head of 0.7 times the size": lambda image: faults.small_head(image, 0.7),
        "ventricles 8 mm wider": lambda image: faults.large_ventricles(image, 8),
    }


def moved_by(fault: Callable[[nib.Nifti1Image], nib.Nifti1Image], grid: Volume, sound: Fit) -> tuple[Fit, float]:
    """The fit to a damaged copy, and how far in the atlas it puts the brain that is left from where it was."""
    damaged = fill_empty_slices(load_image(fault(nib.Nifti1Image(grid.data, grid.affine))).volume)[0]
    fit, points = fitted(damaged), mni_template().glance.points
    relabelled = damaged.affine @ np.linalg.inv(grid.affine) if damaged.data.shape == grid.data.shape else np.eye(4)
    there = apply(relabelled @ sound.matrix, points)
    errors = np.linalg.norm(apply(np.linalg.inv(fit.matrix), there) - points, axis=1)
    return fit, float(errors[nearest_values(damaged, there) != 0].mean())


def main() -> None:
    """Faults are made on copies at 2 mm, which is what the fit sees."""
    args = arguments(__doc__, every=1)
    real_scans(args.data, args.every)
    grids = [working_grid(volume_of(args.data / name), 2.0) for name in DAMAGED]
    sound = [fitted(grid) for grid in grids]
    for name, fault in all_faults(args.data).items():
        fits, errors = zip(*(moved_by(fault, *pair) for pair in zip(grids, sound, strict=True)), strict=True)
        print(f"{name}: {sum(fit.holds for fit in fits)} of {len(fits)} align, moved by {span(errors, 1)} mm")
    phantom, images = faults.reported_faults(args.data).phantom, [nib.Nifti1Image(g.data, g.affine) for g in grids]
    balls = [phantom(image, seed, beads) for seed, image in enumerate(images) for beads in (0, 500)]
    print(f"phantoms: {summary([fitted(load_image(ball).volume) for ball in balls])}")
    print(f"chests: {summary([fitted(volume_of(path)) for path in sorted(args.data.glob('volumes/chest_*'))])}")


if __name__ == "__main__":
    main()
