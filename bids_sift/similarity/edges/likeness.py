"""A small likeness of a scan, by which the group level compares images, and how much individual anatomy it shows.

Anatomy is measured on the edges, and never taken from the header. Noise, motion, ghosts and a failed alignment all
spoil a scan's agreement with the template. Blur does so less, as the template is smooth itself, so the agreement is
discounted by how far the gradients persist along the worst axis.
"""

import functools
from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.volume import Volume
from bids_sift.registration.mni import mni_template
from bids_sift.registration.solvers import apply
from bids_sift.similarity.edges.atlas_edges import edge_vector, normals_in_atlas
from bids_sift.similarity.edges.fields import EdgeField, coarse_field, fine_field
from bids_sift.similarity.edges.fit import Warp, agreement, refine
from bids_sift.similarity.edges.small_brain import small_brain
from bids_sift.threads import steady_threads

_RESEARCH_SCAN = 0.28  # what a research T1w scan reaches, so that its anatomy is about 1
_LAG_VOXELS = 3  # 6 mm: across a gyrus, where the gradients of a sharp scan have turned round


@functools.cache
def _template_fields() -> tuple[EdgeField, EdgeField]:
    template = mni_template()
    with steady_threads():  # they are kept, so the first caller's threads would shape every later result
        brain = small_brain(template.image, template.depth.data > 0, np.eye(4))
        return fine_field(brain), coarse_field(brain, 6000)


def fit_template(fine: EdgeField, coarse: EdgeField, to_atlas: np.ndarray) -> tuple[np.ndarray, float]:
    """The alignment refined by edges, which treat all contrasts alike, and the agreement with the template.

    The alignment is that of the coarse edges: the fine ones have several peaks, and a rescan might climb another.
    """
    atlas_fine, atlas_coarse = _template_fields()
    warp = refine(atlas_coarse, coarse, Warp.of(np.linalg.inv(to_atlas), atlas_fine.centre), 1, 25)[0]
    return np.linalg.inv(warp.matrix), agreement(atlas_fine, fine, refine(atlas_fine, fine, warp, 4, 10)[0])


def _persistence(field: EdgeField) -> float:
    """The highest correlation of the gradients with themselves, shifted along an axis: 0.1 if sharp, 0.6 at 8 mm."""
    voxels = apply(np.linalg.inv(field.affine), field.points[::2])
    here, highest = field.at(voxels), 0.0
    for shift in np.eye(3) * _LAG_VOXELS:
        there = field.at(voxels + shift)
        lengths = np.square(here[there.any(axis=1)]).sum() * np.square(there).sum()
        highest = max(highest, float((here * there).sum() / np.sqrt(lengths)) if lengths else 1.0)
    return highest


def individual_anatomy(field: EdgeField, template_agreement: float) -> float:
    """About 1 for a research T1w scan, and 0 for one that shows nothing of its person."""
    return max(template_agreement, 0) * max(1 - _persistence(field), 0) / _RESEARCH_SCAN


def _asymmetry(field: EdgeField, to_atlas: np.ndarray) -> float:
    """Measure by how much the edges of a brain's two sides fail to agree."""
    across = Warp.of(np.linalg.solve(to_atlas, np.diag([-1.0, 1, 1, 1]) @ to_atlas), field.centre)
    return max(1 - agreement(field, field, refine(field, field, across, 5, 10)[0]), 0.01)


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
        Its agreement with the template, over its asymmetry; 0 if that was not measured. Averaging many people raises
        the first and lowers the second. Blur lowers both, and changes the ratio little.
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

    @functools.cached_property
    def individuality(self) -> float:
        """Its asymmetry over its sharpness. Averaging lowers that, whereas a warp to the template leaves the most."""
        return _asymmetry(self.fine, self.to_atlas) / max(1 - _persistence(self.fine), 0.01)


def make_likeness(
    volume: Volume, mask: np.ndarray | None, to_atlas: np.ndarray, head: np.ndarray | None = None
) -> Likeness:
    """Of a scan that ``to_atlas`` aligns to the MNI template."""
    brain = small_brain(volume, mask, to_atlas)
    fine = fine_field(brain)
    to_atlas, with_template = fit_template(fine, coarse_field(brain), to_atlas)
    vector = edge_vector(normals_in_atlas(fine, to_atlas))
    anatomy = individual_anatomy(fine, with_template)
    return Likeness(brain, to_atlas, vector, anatomy, head, max(with_template, 0) / _asymmetry(fine, to_atlas))
