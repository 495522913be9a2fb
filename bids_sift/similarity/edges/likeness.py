"""A small likeness of a scan, by which the group level compares images that it no longer has."""

import functools
from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.volume import Volume
from bids_sift.similarity.edges.anatomy import fit_template, individual_anatomy, typicality
from bids_sift.similarity.edges.atlas_edges import edge_vector, normals_in_atlas
from bids_sift.similarity.edges.fields import EdgeField, coarse_field, fine_field
from bids_sift.similarity.edges.small_brain import small_brain


@dataclass(frozen=True, eq=False)
class Likeness:
    """What is kept of one aligned scan. None of it shows the face.

    Attributes
    ----------
    brain : Volume of uint8
        The brain at 2 mm in the scan's own world, with slow changes of intensity removed; 0 outside the mask.
    to_atlas : (4, 4)
        The affine alignment to the MNI template, refined by edges.
    vector : (2, 1024) float32
        A sketch of the edges in the atlas, for the scan and for its mirror image. Less the cohort's mean, the
        cosine of two tells how alike two brains are, in any contrast.
    anatomy : float
        How much individual anatomy the image shows.
    head : uint8 array or None
        What labels are predicted from.
    typicality : float
        How much it is like an average of many people; 0 if that was not measured.
    """

    brain: Volume
    to_atlas: np.ndarray
    vector: np.ndarray
    anatomy: float
    head: np.ndarray | None = None
    typicality: float = 0.0

    @functools.cached_property
    def fine(self) -> EdgeField:
        """The brain's edges."""
        return fine_field(self.brain)

    @functools.cached_property
    def coarse(self) -> EdgeField:
        """Its edges at 4 mm."""
        return coarse_field(self.brain)


def make_likeness(
    volume: Volume, mask: np.ndarray | None, to_atlas: np.ndarray, head: np.ndarray | None = None
) -> Likeness:
    """Of a scan that ``to_atlas`` aligns to the MNI template."""
    brain = small_brain(volume, mask, to_atlas)
    fine = fine_field(brain)
    to_atlas, with_template = fit_template(fine, coarse_field(brain), to_atlas)
    vector = edge_vector(normals_in_atlas(fine, to_atlas))
    anatomy = individual_anatomy(fine, with_template)
    return Likeness(brain, to_atlas, vector, anatomy, head, typicality(fine, to_atlas, with_template))
