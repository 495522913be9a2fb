"""The images that were found and are not among the scans: each session's list of them, and ``unchecked.tsv``."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from glob import escape
from pathlib import Path
from typing import Any

from bids_sift.dataset.passed_over import PassedOver
from bids_sift.dataset.scan_names import NO_SESSION, parse_name
from bids_sift.dataset.sources import Discovery
from bids_sift.errors import BadDataError
from bids_sift.files import read_json, remove, write_json
from bids_sift.inference.cohort import Scan
from bids_sift.reasons import NOT_PROCESSED, NOT_SELECTED, PHANTOM, Reason, stored_reason
from bids_sift.store.derivatives import split_uri
from bids_sift.store.stored_scans import DAMAGE, StoredScan
from bids_sift.store.tsv import write_tsv

_FORMAT_VERSION = 1
_COLUMNS = {
    "path": "An image that was found and is not in scans.tsv, relative to its dataset; after NAME: if that was pooled",
    "reason": "Why it was not compared",
    "source": "The image, as in scans.tsv and leave_out.tsv",
}


@dataclass(frozen=True, kw_only=True)
class Unchecked(Scan):
    """An image that has a place in the grid and in the counts, and a row in ``unchecked.tsv``."""

    path: str
    reason: Reason
    source: str = ""


def unchecked_image(image: PassedOver) -> Unchecked:
    """For an image that discovery passed over."""
    file = image.path.rpartition("/")[2]
    name = parse_name(file)
    who = file.removesuffix(name.extension), image.participant, image.session
    return Unchecked(
        *who, image.suffix or name.suffix, aligned=False, path=image.path, reason=image.reason, source=image.path
    )


def is_named_phantom(scan: Scan) -> bool:
    """Tell whether a scan's own name, its id or its series calls it a phantom. The folders above do not count."""
    return "phantom" in f"{scan.name.rpartition('/')[2]} {scan.participant} {scan.series}".lower()


def unchecked_stored_scan(stored: StoredScan, prefix: str = "") -> Unchecked:
    """For an image that the participant level read, and found to show no folds."""
    scan, path = stored.scan, prefix + split_uri(stored.source)[1]
    who = scan.name, scan.participant, scan.session, scan.contrast
    reason = stored.unchecked or NOT_PROCESSED
    reason = PHANTOM if reason.bars_all_clear and is_named_phantom(scan) else reason
    path = f"{path}#{scan.channel}" if scan.channel else path
    source = split_uri(stored.source)[1]
    return Unchecked(*who, aligned=False, anonymous=scan.anonymous, path=path, reason=reason, source=source)


def _list_path(out_dir: Path, participant: str, session: str | None) -> Path:
    name = f"{participant}/{participant}_ses-{session or NO_SESSION}_unchecked.json"
    return out_dir / (name if participant else "unchecked.json")


def _as_stored(image: PassedOver) -> dict[str, Any]:
    return vars(image) | {"reason": image.reason.text, "code": image.reason.code}


def _as_read(reason: str, code: str | None = None, **rest: Any) -> PassedOver:
    return PassedOver(reason=stored_reason(reason, code), **rest)


def store_passed_over(discovery: Discovery, out_dir: Path) -> None:
    """Keep what discovery passed over, for a group level that has no dataset. Sessions may be separate jobs."""
    others = (PassedOver(s.participant, s.session, s.relative, NOT_SELECTED, s.suffix) for s in discovery.others)
    lists: dict[Path, list[PassedOver]] = defaultdict(list)
    for image in (*others, *discovery.passed_over):
        lists[_list_path(out_dir, image.participant, image.session)].append(image)
    for path in {_list_path(out_dir, s.participant, s.session) for s in discovery.sources} - lists.keys():
        remove(path)
    for path, images in lists.items():
        write_json(path, {"FormatVersion": _FORMAT_VERSION, "Images": [*map(_as_stored, images)]})


def passed_over_in(folder: Path) -> list[PassedOver]:
    """What the participant level passed over: of a participant's folder, or nobody's of the output folder."""
    images = []
    for path in sorted([*folder.glob("unchecked.json"), *folder.glob(f"{escape(folder.name)}_*_unchecked.json")]):
        try:
            images += [_as_read(**image) for image in read_json(path)["Images"]]
        except DAMAGE:
            raise BadDataError(f"{path}: is damaged; run the participant level again") from None
    return images


def without_outputs(images: Iterable[PassedOver], have: Iterable[str | None]) -> list[Unchecked]:
    """Leave out the images at the paths that ``have`` outputs, from a run with another selection."""
    done = set(have)
    return [unchecked_image(image) for image in images if image.path not in done]


def write_unchecked_table(folder: Path, images: Sequence[Unchecked]) -> None:
    """In order of the paths."""
    rows = sorted((image.path, image.reason.text, image.source or None) for image in images)
    write_tsv(folder / "unchecked.tsv", (dict(zip(_COLUMNS, row, strict=True)) for row in rows), _COLUMNS)
