"""Pictures of single scans, drawn with Pillow: matplotlib would take longer than the scan's analysis."""

import functools
import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from PIL.PngImagePlugin import PngInfo

from bids_sift.files import write_bytes
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, cropped
from bids_sift.registration.atlas import Template
from bids_sift.registration.pairwise import Registration
from bids_sift.registration.solvers import apply
from bids_sift.reports.slices import HEIGHT, WIDTH, free_view, near_slices, strip

# Told apart with any kind of colour vision (Okabe and Ito).
ORANGE, SKY, YELLOW = (230, 159, 0), (86, 180, 233), (240, 228, 66)
_ZOOM = 2


def _grey(values: np.ndarray, inside: np.ndarray) -> Image.Image:
    shown = values[inside] if inside.any() else values
    low, high = np.percentile(shown[::5], [1, 99.5]).tolist()
    low = min(low, 0)
    return Image.fromarray((np.clip((values - low) / max(high - low, 1e-30), 0, 1) * 255).astype(np.uint8))


def _zoomed(image: Image.Image) -> Image.Image:
    return image.resize((image.width * _ZOOM, image.height * _ZOOM), Image.Resampling.BILINEAR)


def _border(field: np.ndarray, level: float) -> Image.Image:
    inside = np.asarray(_zoomed(Image.fromarray(field.astype(np.float32)))) > level
    edge = np.zeros_like(inside)
    edge[1:-1, 1:-1] = (inside[2:, 1:-1] != inside[:-2, 1:-1]) | (inside[1:-1, 2:] != inside[1:-1, :-2])
    return Image.fromarray(edge)


@functools.lru_cache(maxsize=1)
def _template_border(template: Template) -> Image.Image:
    return _border(strip(template.image, np.eye(4)), 0.8)


def _circles(canvas: Image.Image, pixels: np.ndarray, radii: np.ndarray, colours: list[tuple[int, int, int]]) -> None:
    draw = ImageDraw.Draw(canvas)
    for (x, y), r, colour in zip((pixels * _ZOOM).tolist(), (radii * _ZOOM).tolist(), colours, strict=True):
        draw.ellipse((x - r, y - r, x + r, y + r), outline=colour, width=2)


def _save(image: Image.Image, path: Path) -> Path:
    stream, signed = io.BytesIO(), PngInfo()
    signed.add_text("Software", "bids_sift")  # by which a rerun knows that it may replace the file
    image.save(
        stream, "PNG" if path.suffix.lower() == ".png" else "JPEG", quality=85, comment=b"bids_sift", pnginfo=signed
    )
    write_bytes(path, stream.getvalue())
    return path


def draw_scan(
    volume: Volume,
    mask: np.ndarray | None,
    keypoints: Keypoints,
    view: np.ndarray,
    template: Template | None,
    paths: dict[str, Path],
) -> list[Path]:
    """Write the brain's plain ``slices``, the ``outlines`` of mask and template, and the ``blobs``."""
    values = strip(volume, view)
    inside = np.ones_like(values) if mask is None else strip(cropped(Volume(mask, volume.affine)), view)
    brain = _grey(values * inside, (inside > 0.5) & (values != 0))
    outlines = _zoomed(_grey(values, (inside > 0.5) & (values != 0))).convert("RGB")
    if template:
        outlines.paste(SKY, mask=_template_border(template))
    if mask is not None:
        outlines.paste(ORANGE, mask=_border(inside, 0.5))
    blobs, places = _zoomed(brain).convert("RGB"), keypoints.places().transformed(view)
    numbers, pixels = near_slices(places.location)
    _circles(blobs, pixels, places.scale[numbers] / 2, [YELLOW if s < 0 else SKY for s in places.sign[numbers]])
    return [_save(image, paths[kind]) for kind, image in (("slices", brain), ("outlines", outlines), ("blobs", blobs))]


def draw_matches(result: Registration, volumes: tuple[Volume | None, Volume | None], path: Path) -> None:
    """The fixed volume above the registered moving one, with each match in one colour on both."""
    view = free_view(result.fixed.location)
    if volumes[0] is not None:
        voxels = np.argwhere(volumes[0].data[::4, ::4, ::4] > volumes[0].data.mean()) * 4.0
        view = free_view(apply(volumes[0].affine, voxels))
    canvas = Image.new("RGB", (WIDTH * _ZOOM, 2 * HEIGHT * _ZOOM))
    fixed = result.fixed.transformed(view)
    numbers, pixels = near_slices(fixed.location)
    moved_numbers, moved_pixels = near_slices(apply(view @ result.matrix, result.moving.location))
    rows = ((volumes[0], view, numbers, pixels), (volumes[1], view @ result.matrix, moved_numbers, moved_pixels))
    for row, (volume, matrix, shown, where) in enumerate(rows):
        if volume is not None:
            values = strip(volume, matrix, float(volume.data.min()))
            canvas.paste(_zoomed(_grey(values, values != 0)), (0, row * HEIGHT * _ZOOM))
        colours = [(ORANGE, SKY, YELLOW)[number % 3] for number in shown]
        _circles(canvas, where + np.array([0, row * HEIGHT]), fixed.scale[shown] / 2 + 1, colours)
        ImageDraw.Draw(canvas).text((8, 8 + row * HEIGHT * _ZOOM), ("fixed", "moving, registered")[row], "white")
    _save(canvas, path)
