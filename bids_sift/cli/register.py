"""``bids_sift register FIXED MOVING -o XFM.txt``"""

import argparse
import json
import logging

import numpy as np

from bids_sift.api import register
from bids_sift.cli.outputs import narrow_to_inputs, require_free
from bids_sift.errors import UsageError
from bids_sift.keypoints.formats import is_keypoint_file
from bids_sift.keypoints.volume import Volume, resampled
from bids_sift.registration.itk import write_itk
from bids_sift.registration.pairwise import RegistrationError
from bids_sift.registration.solvers import scale_of
from bids_sift.scans.images import header_notes, load_image, save_image

log = logging.getLogger(__name__)


def _check(args: argparse.Namespace) -> None:
    if args.resampled and (is_keypoint_file(args.fixed) or is_keypoint_file(args.moving)):
        raise UsageError("--resampled needs two images, not keypoint files")
    if args.resampled and not args.resampled.name.lower().endswith((".nii", ".nii.gz")):
        raise UsageError(f"--resampled {args.resampled}: the name must end in .nii or .nii.gz")
    if args.plot and args.plot.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise UsageError(f"--plot {args.plot}: the name must end in .png or .jpg")
    for output in filter(None, (args.output, args.resampled, args.plot)):
        if output.resolve() in (args.fixed.resolve(), args.moving.resolve()):
            raise UsageError(f"{output}: is an input, and would be overwritten")
    for output, kind in ((args.output, "transform"), (args.resampled, "image"), (args.plot, "picture")):
        require_free(output, kind)


def run(args: argparse.Namespace) -> int:
    """Write the transform and whatever else was asked for, and report on the fit."""
    _check(args)
    try:
        result = register(args.fixed, args.moving, method=args.method, model=args.model, orientation=args.orientation)
    except RegistrationError as error:
        if args.method == "edges" or is_keypoint_file(args.fixed) or is_keypoint_file(args.moving):
            raise
        raise RegistrationError(f"{error}. For two heads, as a CT or PET and an MRI, try --method edges") from None
    write_itk(result.matrix, args.output)
    for path in dict.fromkeys((args.fixed, args.moving)):
        for note in () if is_keypoint_file(path) else header_notes(path):
            log.warning("%s: %s", path, note)
    if args.resampled or args.plot:
        fixed, moving = (
            None if is_keypoint_file(path) else load_image(path).volume for path in (args.fixed, args.moving)
        )
        if args.resampled and fixed and moving:
            moved = Volume(moving.data, result.matrix @ moving.affine)
            save_image(
                resampled(moved, fixed.data.shape, fixed.affine, min(float(moving.data.min()), 0)),
                args.resampled,
                "bids_sift",
            )
        if args.plot:
            from bids_sift.reports.pictures import draw_matches

            draw_matches(result, (fixed, moving), args.plot)
    narrow_to_inputs([args.output, args.resampled, args.plot], [args.fixed, args.moving])
    states = result.state_transitions.tolist()
    if args.json:
        report: dict[str, object] = {
            "inliers": result.inliers,
            "inverted": result.inverted,
            "state_transitions": states,
        }
        if result.edge_agreement is not None:
            report["edge_agreement"] = result.edge_agreement
        residual = result.residual if result.inliers else None
        print(json.dumps(report | {"residual_mm": residual, "moving_to_fixed_ras": result.matrix.tolist()}))
        return 0
    scale = scale_of(result.matrix)
    angle = np.degrees(np.arccos(np.clip((np.trace(result.matrix[:3, :3]) / scale - 1) / 2, -1, 1)))
    print(f"{args.output}: rotation of {angle:.1f} degrees, scale {scale:.3f}")
    if result.edge_agreement is not None:
        print(f"The edges agree by {result.edge_agreement:.2f} (0 by chance, 1 at best)")
        return 0
    print(f"{result.inliers} inliers, {result.inverted} with inverted contrast; median error {result.residual:.2f} mm")
    turned = ", ".join(f"{number} about axis {axis}" for axis, number in enumerate(states[1:], 1))
    print(f"Orientation state transitions: {states[0]} inliers match as they are; after half a turn, {turned}")
    return 0
