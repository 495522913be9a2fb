"""The output folder as a BIDS derivatives dataset: its description, and the names of each scan's files."""

import os
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

from bids_sift import __version__
from bids_sift.errors import BidsSiftError, UsageError
from bids_sift.files import digest, read_json, remove, sweep_partials, write_bytes, write_json
from bids_sift.intake.sources import FOLDER
from bids_sift.scans.atlases import space_name

DESCRIPTION = "dataset_description.json"
# Keypoints, transforms, reports, group tables and masks outside anat, dwi and func have no place in the standard.
_NOT_IN_BIDS = (
    "*.html",
    "/group",
    "/pack-keys",
    "figures",
    "*_keypoints.npz",
    "*_keypoints.json",
    "*_likeness.npz",
    "*_volume.npz",
    "*_failure.json",
    "*unchecked.json",
    "*_xfm.txt",
    "*_finished.txt",
    "**/fmap/*_mask.*",
    "**/perf/*_mask.*",
    "**/pet/*_mask.*",
    "ct",
    FOLDER,
)
# The entities that BIDS allows in a mask's name, in their order.
_MASK_KEYS = {
    "anat": ("sub", "ses", "task", "acq", "ce", "rec", "run", "echo", "part", "space", "chunk", "res"),
    "dwi": ("sub", "ses", "acq", "rec", "dir", "run", "part", "space", "chunk", "res"),
    "func": ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "space", "chunk", "res"),
}


@dataclass(frozen=True)
class ScanFiles:
    """Where one scan's outputs go. ``entities`` is its name without suffix and without desc."""

    folder: Path
    participant_dir: Path
    entities: str
    suffix: str

    @classmethod
    def of(
        cls, out_dir: Path, name: str, participant: str, session: str | None, datatype: str, suffix: str
    ) -> "ScanFiles":
        """The files of the scan called ``name``."""
        parts = [part for part in name.split("_")[:-1] if not part.startswith("desc-")]
        if datatype == FOLDER:  # outside BIDS, a name is any text
            parts = [participant, f"acq-{digest(name)[:12]}"]
        if session and not any(part.startswith("ses-") for part in parts):
            parts.insert(1, f"ses-{session}")
        home = out_dir / participant
        return cls((home / f"ses-{session}" if session else home) / datatype, home, "_".join(parts), suffix)

    def _named(self, ending: str) -> str:
        return f"{self.entities}_desc-{self.suffix}{ending}"

    @property
    def keypoints(self) -> Path:
        """The keypoints, in the scan's own world space."""
        return self.folder / self._named("_keypoints.npz")

    @property
    def likeness(self) -> Path:
        """The small image by which the group level compares edges."""
        return self.folder / self._named("_likeness.npz")

    @property
    def volume(self) -> Path:
        """The description by which the copies of a volume are found."""
        return self.folder / self._named("_volume.npz")

    @property
    def sidecar(self) -> Path:
        """Written last: the scan is finished when this exists."""
        return self.folder / self._named("_keypoints.json")

    @property
    def failure(self) -> Path:
        """Takes the sidecar's place for a scan that could not be used."""
        return self.folder / self._named("_failure.json")

    @property
    def unchecked(self) -> Path:
        """Takes the sidecar's place for an image that was read, and by its kind shows no folds."""
        return self.folder / self._named("_unchecked.json")

    @property
    def any_sidecar(self) -> Path:
        """Whichever of these three there is; the sidecar if there is none."""
        paths = (self.folder / self._named(f"_{kind}.json") for kind in ("keypoints", "failure", "unchecked"))
        return next(filter(Path.exists, paths), None) or self.sidecar

    def _mask_stem(self) -> str:
        """Entities that a mask may not have, such as inv-2, go into its description: desc-MP2RAGEinv2brain."""
        if (allowed := _MASK_KEYS.get(self.folder.name)) is None:
            return self._named("brain_mask")
        parts = self.entities.split("_")
        kept = [part for key in allowed for part in parts if part.startswith(f"{key}-")]
        rest = re.sub(r"[^A-Za-z0-9]", "", "".join(part for part in parts if part not in kept))
        return f"{'_'.join(kept)}_desc-{self.suffix}{rest}brain_mask"

    @property
    def mask(self) -> Path:
        """The brain mask, on the scan's grid."""
        return self.folder / f"{self._mask_stem()}.nii.gz"

    @property
    def mask_sidecar(self) -> Path:
        """The mask's type and sources."""
        return self.folder / f"{self._mask_stem()}.json"

    def transform(self, space: str) -> Path:
        """The ITK transform to the atlas."""
        return self.folder / f"{self.entities}_from-{self.suffix}_to-{space}_mode-image_xfm.txt"

    def figure(self, kind: str) -> Path:
        """A picture for the reports: ``slices``, ``outlines`` or ``blobs``."""
        return self.participant_dir / "figures" / self._named(f"_{kind}.jpg")

    def parts(self, space: str) -> list[Path]:
        """List the files that a sidecar can stand for, with the transform to this space."""
        figures = map(self.figure, ("slices", "outlines", "blobs"))
        return [
            self.keypoints,
            self.likeness,
            self.volume,
            self.mask,
            self.mask_sidecar,
            self.transform(space),
            *figures,
        ]

    def _listed_transforms(self) -> list[Path]:
        """List the transforms that the sidecar names. Those of other programs may lie beside them."""
        with suppress(BidsSiftError, LookupError, TypeError, AttributeError):
            names = (name.rpartition("/")[2] for name in read_json(self.sidecar)["Files"])
            return [self.folder / name for name in names if name.endswith("_xfm.txt")]
        return []

    def withdraw(self) -> None:
        """Remove the sidecar, and the transform whose name only it can tell."""
        for path in (self.sidecar, *self._listed_transforms()):
            remove(path)

    def clear(self, keep: Collection[Path]) -> None:
        """Remove the scan's other outputs, the sidecar first, so that none passes for that of a newer input."""
        transforms = self._listed_transforms()
        masks = (self.folder / self._named(f"brain_mask{end}") for end in (".nii.gz", ".json"))  # as 0.1.0 named them
        for path in (self.sidecar, self.failure, self.unchecked, *self.parts(space_name(None)), *masks, *transforms):
            if path not in keep:
                remove(path)
        sweep_partials(self.folder)
        sweep_partials(self.participant_dir / "figures")


def _description(out_dir: Path) -> dict:
    try:
        content = read_json(out_dir / DESCRIPTION)
    except BidsSiftError:
        return {}
    return content if isinstance(content, dict) else {}


def _links(description: dict) -> dict:
    links = description.get("DatasetLinks")
    return links if isinstance(links, dict) else {}


def dataset_name(folder: Path | None) -> str:
    """The name in a dataset's description, if it has one."""
    name = _description(folder).get("Name") if folder else None
    return name.strip() if isinstance(name, str) else ""


def linked_dataset(out_dir: Path, name: str) -> Path | None:
    """The folder that a link of the description leads to, if it is still there."""
    link = _links(_description(out_dir)).get(name)
    folder = out_dir / unquote(link, errors="surrogateescape") if isinstance(link, str) else None
    return folder if folder and folder.is_dir() else None


def is_described(out_dir: Path) -> bool:
    """Tell whether a folder's description is this program's. It is the first file that a run writes."""
    makers = _description(out_dir).get("GeneratedBy")
    return isinstance(makers, list) and any(isinstance(own, dict) and own.get("Name") == "bids_sift" for own in makers)


def source_name(out_dir: Path) -> str:
    """Return the name that the raw dataset had at the last run, if that is known."""
    return str(_description(out_dir).get("SourceDatasetName") or "")


def describe_dataset(out_dir: Path, links: Mapping[str, Path], *, is_checked: bool = False) -> None:
    """Start an output folder. Its shared files are the same for every job, so jobs need not take turns.

    Parameters
    ----------
    out_dir : Path
    links : mapping of str to Path
        The datasets that the outputs cite, as in ``Discovery.links``.
    is_checked : bool
        Internal: the raw dataset is known to be that of the stored scans. Otherwise a folder with outputs keeps its
        link, by which the participant level refuses another dataset.

    Returns
    -------
    None

    Raises
    ------
    UsageError, CannotCreateError
        If the folder holds another program's dataset, or cannot be written.
    """
    old, path = _description(out_dir), out_dir / DESCRIPTION
    if (
        path.is_file()
        and not is_described(out_dir)
        and (text := path.read_bytes())
        and b"bids_sift outputs" not in text
    ):
        raise UsageError(f"{out_dir}: has another dataset's {DESCRIPTION}; choose an output folder of its own")
    if not is_checked and "raw" in _links(old) and any(out_dir.glob("sub-*/")):
        links = {name: root for name, root in links.items() if name != "raw"}
    here = os.path.realpath(out_dir)
    relative = {name: quote(os.fsencode(os.path.relpath(root.resolve(), here))) for name, root in links.items()}
    description = {
        "Name": "bids_sift outputs",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "bids_sift", "Version": __version__}],
        "DatasetLinks": dict(sorted((_links(old) | relative).items())),
    }
    if name := dataset_name(links["raw"]) if "raw" in links else source_name(out_dir):
        description["SourceDatasetName"] = name
    if description != old:
        write_json(path, description)
    ignore = out_dir / ".bidsignore"
    text = ignore.read_bytes() if ignore.is_file() else b""
    if missing := [pattern + b"\n" for pattern in map(str.encode, _NOT_IN_BIDS) if pattern not in text.splitlines()]:
        write_bytes(ignore, b"".join([text, b"" if text[-1:] in (b"", b"\n") else b"\n", *missing]), like=ignore)
    sweep_partials(out_dir)


def split_uri(uri: str) -> tuple[str, str]:
    """The link name and the relative path of a BIDS URI."""
    parts = uri.split(":", 2)
    return (parts[1], parts[2]) if len(parts) == 3 and parts[0] == "bids" else ("", uri)
