"""The MNI152 2009a symmetric template (Fonov et al. 2011) that nilearn ships, prepared once and then cached."""

import functools
import zipfile
from contextlib import suppress
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_sift.cache import cache_dir
from bids_sift.errors import BidsSiftError
from bids_sift.files import atomic_path, digest, file_digest
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.model import COLUMN_TYPES, check
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.atlas import Atlas, Template, make_template
from bids_sift.registration.edge_probe import EdgeProbe
from bids_sift.registration.intensity import Probe
from bids_sift.threads import steady_threads

MNI_NAME = "MNI152NLin2009aSym"
_PARTS: dict[str, Any] = {"image": Volume, "depth": Volume, "edges": EdgeProbe} | dict.fromkeys(
    ("glance", "coarse", "fine", "detail"), Probe
)


def _path(tissue: str) -> Path:
    """Found without importing nilearn, which would take seconds."""
    spec = find_spec("nilearn")
    assert spec is not None and spec.origin is not None, "nilearn is a dependency"
    return Path(spec.origin).parent / "datasets" / "data" / f"mni_icbm152_{tissue}_tal_nlin_sym_09a_converted.nii.gz"


def mni_volume(tissue: str = "t1") -> Volume:
    """The stripped 1 mm ``t1`` template, or its ``gm`` or ``wm`` map."""
    image = nib.Nifti1Image.from_filename(_path(tissue))
    return Volume(np.asarray(image.dataobj), image.affine)


def _made_arrays(orientation: str) -> dict[str, np.ndarray]:
    volume = mni_volume()
    with steady_threads():
        keypoints = extract_keypoints(volume, ExtractionSettings(orientation=orientation))
        template = make_template(volume)
    arrays = {name: getattr(keypoints, name) for name in COLUMN_TYPES}
    for part, kind in _PARTS.items():
        arrays |= {f"{part}.{f.name}": np.asarray(getattr(getattr(template, part), f.name)) for f in fields(kind)}
    return arrays


def _stored(path: Path) -> dict[str, np.ndarray]:
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        return dict(stored)
    return {}


def _arrays(orientation: str) -> dict[str, np.ndarray]:
    """From the cache if they are there. The file is named after the template and all the code that shapes them."""
    if (folder := cache_dir()) is None:
        return _made_arrays(orientation)
    package = Path(__file__).parents[1]
    sources = [_path("t1"), *sorted(package.glob("keypoints/*.py")), *sorted(package.glob("registration/*.py"))]
    path = folder / f"mni-{digest([orientation, np.__version__, *map(file_digest, sources)])}.npz"
    if not (arrays := _stored(path)):
        arrays = _made_arrays(orientation)
        with suppress(BidsSiftError), atomic_path(path) as partial, partial.open("wb") as stream:
            np.savez(stream, **arrays)  # type: ignore[arg-type]
    return arrays


@functools.cache
def mni_atlas(orientation: str = "gradient") -> Atlas:
    """The template, with keypoints by this orientation estimator."""
    arrays = _arrays(orientation)
    parts = {
        part: kind(**{field.name: arrays[f"{part}.{field.name}"][()] for field in fields(kind)})
        for part, kind in _PARTS.items()
    }
    return Atlas(MNI_NAME, check({name: arrays[name] for name in COLUMN_TYPES}, "hog"), Template(**parts))


def mni_template() -> Template:
    """The template's images and probes."""
    template = mni_atlas("gradient").template
    assert template is not None
    return template
