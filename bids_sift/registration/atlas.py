"""A common space to align to: keypoints, and if it comes from an image, what the fit to that image needs."""

from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, working_grid
from bids_sift.registration.edge_probe import EdgeProbe, make_edge_probe
from bids_sift.registration.intensity import SPACING, Probe, filtered, make_probe

_PADDING = 8  # voxels, so that blurs and the shell around the brain fit


@dataclass(frozen=True, eq=False)
class Template:
    """An atlas image on a 2 mm grid, its depth map (mm inside the outline, negative outside) and probes."""

    image: Volume
    depth: Volume
    glance: Probe
    coarse: Probe
    fine: Probe
    detail: Probe
    edges: EdgeProbe | None = None


@dataclass(frozen=True, eq=False)
class Atlas:
    """A named space with its keypoints; one given as keypoints alone has no template."""

    name: str
    keypoints: Keypoints
    template: Template | None = None


def make_template(volume: Volume) -> Template:
    """Prepare an image whose background is zero."""
    from scipy import ndimage

    def on_grid(data: np.ndarray) -> Volume:
        grid = working_grid(Volume(data, volume.affine), SPACING)
        affine = grid.affine.copy()
        affine[:3, 3] -= affine[:3, :3].sum(axis=1) * _PADDING
        return Volume(np.asfortranarray(np.pad(grid.data, _PADDING)), affine)

    inside = volume.data != 0
    level = np.clip(volume.data / np.percentile(np.abs(volume.data[inside][::7]), 99), -1, 1).astype(np.float32)
    channels = [on_grid(data) for data in (inside.astype(np.float32), level, level * level, level * level * level)]
    solid = ndimage.binary_fill_holes(channels[0].data > 0.5)
    inner, outer = (ndimage.distance_transform_edt(side) for side in (solid, ~solid))
    depth = np.where(solid, inner - 0.5, 0.5 - outer) * channels[0].zooms[0]
    detail = make_probe(channels, depth > 8, 6000, sigma=2.0, surround=8.0)
    return Template(
        image=channels[1],
        depth=Volume(np.asfortranarray(depth, np.float32), channels[0].affine),
        glance=make_probe(channels, depth > 0, 600, sigma=4.0, surround=12.0),
        coarse=make_probe(channels, depth > 0, 2000, sigma=4.0, surround=12.0),
        fine=make_probe(channels, depth > -2, 8000, sigma=2.0, surround=8.0),
        detail=detail,
        edges=make_edge_probe(filtered(channels[1], detail.sigma), detail.points),
    )
