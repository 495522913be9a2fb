"""One scan's way to keypoints in atlas space, in three interfaces."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from bids_sift.errors import BadDataError
from bids_sift.interfaces.base import FileJob, JobInputs
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.formats import load_keypoints, save_keypoints
from bids_sift.keypoints.volume import Volume, cut_out, zero_background
from bids_sift.registration.alignment import align
from bids_sift.registration.itk import write_itk
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.images import load_image, save_image
from bids_sift.scans.likeness import likeness_of
from bids_sift.scans.masks import load_mask
from bids_sift.scans.preparation import require_keypoints
from bids_sift.settings import ESTIMATORS, SKULL_STRIP, ScanSettings
from bids_sift.similarity.edges.small_brain import grid_factor
from bids_sift.steps.loose_scans import contrast_of, prepare_file
from bids_sift.store.atlas_keypoints import InAtlas, scan_name
from bids_sift.store.likeness_file import write_likeness

_IN_ITS_WORLD = ScanSettings(trust_header=True)  # other tools read the outputs by the input's header
_MASK = "a brain mask on any grid, as from BET or SynthStrip"
_ORIENTATION = "keypoint frames from gradient maxima or from structure-tensor axes"


def _named(in_file: str, ending: str) -> Path:
    """Name an output after its scan, in the node's folder."""
    return Path.cwd() / f"{scan_name(in_file)}_{ending}"


class _StripInputs(JobInputs):
    in_file = File(exists=True, resolve=True, mandatory=True, desc="a head, or a brain that is stripped already")
    in_mask = File(exists=True, resolve=True, desc=f"{_MASK}, to use in place of the method")
    method = traits.Enum(
        *(name for name in SKULL_STRIP if name != "none"),
        usedefault=True,
        desc="auto leaves a stripped brain alone, and strips a head with the atlas; deepbet needs its extra",
    )


class _StripOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the brain on the scan's grid, with any strong bias field evened out")
    mask_file = File(exists=True, desc="its mask, on that grid")
    spacing = traits.Float(desc="the spacing for ExtractKeypoints that suits its size: 1, and less for an infant")


class SkullStrip(FileJob):
    """Find the brain in a scan, and set all else to 0. Raises ``BadDataError`` if the scan is bad or shows no brain."""

    input_spec, output_spec = _StripInputs, _StripOutputs

    def _work(self) -> dict[str, Any]:
        path = self.inputs.in_file
        prepared = prepare_file(
            Path(path), replace(_IN_ITS_WORLD, skull_strip=self.inputs.method), self._given("in_mask")
        )
        if prepared.mask is None:
            raise BadDataError(f"{path}: no brain was found; give its mask as in_mask")
        volume = prepared.volume
        files = {"out_file": _named(path, "brain.nii.gz"), "mask_file": _named(path, "mask.nii.gz")}
        save_image(Volume((volume.data * prepared.mask).astype(np.float32), volume.affine), files["out_file"])
        save_image(Volume(prepared.mask.astype(np.uint8), volume.affine), files["mask_file"])
        return files | {"spacing": grid_factor(prepared.to_mni)}


class _ExtractInputs(JobInputs):
    in_file = File(exists=True, resolve=True, mandatory=True, desc="a 3D image; for a head, its brain")
    in_mask = File(exists=True, resolve=True, desc=f"{_MASK}, outside which the image counts as 0")
    orientation = traits.Enum(*ESTIMATORS, usedefault=True, desc=_ORIENTATION)
    spacing = traits.Range(0.0, None, 1.0, exclude_low=True, usedefault=True, desc="the working voxel size, in mm")
    dense = traits.Bool(False, usedefault=True, desc="keep about three times as many blobs")
    out_format = traits.Enum("npz", "key", usedefault=True, desc="key is the text format of 3DSIFT-Rank")


class _ExtractOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the keypoints in the scan's world, for bids_sift.load_keypoints")


class ExtractKeypoints(FileJob):
    """Find and describe an image's 3D SIFT-Rank keypoints. Raises ``BadDataError`` if it is bad or shows no anatomy."""

    input_spec, output_spec = _ExtractInputs, _ExtractOutputs

    def _work(self) -> dict[str, Any]:
        given, volume = self.inputs, zero_background(load_image(self.inputs.in_file).volume)
        if mask := self._given("in_mask"):
            volume = cut_out(volume, load_mask(mask, volume))
        keypoints = extract_keypoints(volume, ExtractionSettings(given.spacing, given.orientation, given.dense))
        require_keypoints(keypoints, given.in_file)
        save_keypoints(keypoints, path := _named(given.in_file, f"keypoints.{given.out_format}"))
        return {"out_file": path}


class _AlignInputs(JobInputs):
    in_file = File(exists=True, resolve=True, mandatory=True, desc="a brain's keypoints, as .npz or .key")
    atlas = File(exists=True, resolve=True, desc="an image or keypoints to align to (default: MNI152NLin2009aSym)")
    in_image = File(
        exists=True, resolve=True, desc="the scan that they are of, best with its skull, for the command's affine fit"
    )
    in_mask = File(exists=True, resolve=True, requires=["in_image"], desc=f"{_MASK}, for in_image")
    orientation = traits.Enum(*ESTIMATORS, usedefault=True, desc="as it was for ExtractKeypoints")


class _AlignOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the keypoints in atlas space")
    transform_file = File(exists=True, desc="the ITK transform by which ANTs resamples the scan into the atlas")
    likeness_file = File(desc="only with in_image: the small image that improves PredictFamily and PredictLabel")


class AlignKeypoints(FileJob):
    """Move keypoints into the atlas, from any pose. Raises ``BadDataError`` if they do not align.

    Keypoints alone give a similarity transform, as in the thesis.
    """

    input_spec, output_spec = _AlignInputs, _AlignOutputs

    def _work(self) -> dict[str, Any]:
        path, own_atlas, files = self.inputs.in_file, self._given("atlas"), dict[str, Path]()
        settings = replace(
            _IN_ITS_WORLD, orientation=self.inputs.orientation, atlas=str(own_atlas) if own_atlas else None
        )
        keypoints, atlas = load_keypoints(path), load_atlas(settings.atlas, settings.orientation)
        require_keypoints(keypoints, path)
        if image := self._given("in_image"):
            prepared = prepare_file(image, settings, self._given("in_mask"))
            alignment = prepared.alignment
            if likeness := likeness_of(prepared, contrast_of(image), settings):
                write_likeness(likeness, files.setdefault("likeness_file", _named(path, "likeness.npz")))
        else:
            alignment = align(keypoints, None, atlas)
        if not alignment.aligned:
            raise BadDataError(f"{image or path}: does not align to the atlas {atlas.name}")
        files |= {"out_file": _named(path, "aligned.npz"), "transform_file": _named(path, f"to-{atlas.name}_xfm.txt")}
        InAtlas.moved(keypoints, alignment.matrix, atlas.name).save(files["out_file"])
        write_itk(alignment.matrix, files["transform_file"])
        return files
