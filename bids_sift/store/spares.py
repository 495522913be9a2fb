"""Keeping an output folder to the scans of its last run, without losing work.

Outputs that no scan claims are put aside by the content of their image. A scan with that content takes them back,
so a new id, a new name or another choice of paths costs no processing.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_sift.dataset.sources import Source
from bids_sift.errors import UsageError
from bids_sift.files import digest, read_json, remove, write_error, write_json
from bids_sift.intake.privacy import pseudonym
from bids_sift.intake.sources import FOLDER, Found
from bids_sift.scans.atlases import space_name
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.finished import input_digest, source_fields
from bids_sift.store.ownership import participant_files
from bids_sift.store.stored_facts import refresh_facts, set_facts, without_facts
from bids_sift.store.stored_scans import DAMAGE, files_of, read_stored_scan, sidecars
from bids_sift.store.versions import read_sidecar

SPARES = ".spare"
_OF_THE_SOURCE = (
    "Scan",
    "Participant",
    "Session",
    "Sources",
    "FoundIn",
    "GivenId",
    "Series",
    "Channel",
    "PlainName",
    "PutAsideFrom",
)


def _spare(out_dir: Path, content: str, suffix: str) -> ScanFiles:
    folder = out_dir / SPARES / digest([content, suffix])
    return ScanFiles(folder, folder, "spare", suffix)


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _move(old: ScanFiles, new: ScanFiles, stored: dict[str, Any], fields: dict[str, Any]) -> None:
    """Move outputs. The old sidecar goes first and the new one comes last, so a kill costs only this scan's work."""
    remove(old.sidecar)
    sizes = {old.participant_dir / name: size for name, size in stored["Files"].items()}
    pairs = zip(old.parts(space_name(None)), new.parts(space_name(None)), strict=True)
    moved = {before: after for before, after in pairs if before in sizes}
    if moved.keys() != sizes.keys() or not all(path.is_file() and path.stat().st_size == sizes[path] for path in moved):
        return
    try:
        for before, after in moved.items():
            after.parent.mkdir(parents=True, exist_ok=True)
            before.replace(after)
    except OSError as error:
        raise write_error(new.folder, error) from error
    if old.mask_sidecar in moved:
        sources = fields.get("Sources", [""])
        write_json(new.mask_sidecar, read_json(new.mask_sidecar) | {"Sources": sources, "SpatialReference": sources[0]})
    names = {path.relative_to(new.participant_dir).as_posix(): path.stat().st_size for path in moved.values()}
    kept = {key: value for key, value in without_facts(stored).items() if key not in _OF_THE_SOURCE}
    write_json(new.sidecar, kept | fields | {"Files": names})


def put_aside(files: ScanFiles, out_dir: Path) -> None:
    """Take a scan's outputs out of the cohort, and keep them by the content of its image."""
    with suppress(*DAMAGE):  # a failure, or a damaged sidecar
        stored = read_sidecar(files.sidecar)
        owner = pseudonym(files.participant_dir.name.removeprefix("sub-"))  # an id of release 0.3.0 may be a name
        _move(files, _spare(out_dir, stored["InputDigest"], files.suffix), stored, {"PutAsideFrom": owner})
    files.clear(keep=())
    home = files.participant_dir
    for marker in participant_files(out_dir, home.name):
        if marker.name.endswith(("_finished.txt", ".html")):
            remove(marker)
    _remove_if_empty(files.folder, files.folder.parent, home / "figures", home)


def take_back(source: Source, files: ScanFiles, out_dir: Path, content: str | None = None) -> None:
    """Give a scan the outputs that were put aside for its content, if there are any. That digest may be given."""
    with suppress(*DAMAGE):  # there is none, or the image cannot be read
        spare = _spare(out_dir, content or input_digest(source), source.suffix)
        _move(spare, files, read_sidecar(spare.sidecar), source_fields(source))
        refresh_facts(source, files)
        _remove_if_empty(spare.folder / "figures", spare.folder)


def spare_sidecars(out_dir: Path) -> list[Path]:
    """List the sidecars of all outputs that were put aside."""
    return sorted((out_dir / SPARES).glob("*/spare_desc-*_keypoints.json"))


def review_spares(out_dir: Path) -> list[str]:
    """Take out the facts that earlier releases left in spare outputs, and say that there are such outputs."""
    for path in (paths := spare_sidecars(out_dir)):
        set_facts(path, {})
    where = f"remain in {out_dir / SPARES}, and match nobody. That folder can be deleted."
    return [f"The outputs of scans that are no longer in the dataset ({len(paths):,}) {where}"] if paths else []


def keep_only(sources: Sequence[Found], out_dir: Path) -> int:
    """Put aside the outputs of all other scans, and take back what fits these. Outputs of the BIDS App are refused.

    Returns how many of the earlier images are not among the sources.
    """
    wanted = {files_of(source, out_dir): source for source in sources}
    claimed = {path for files in wanted for path in (files.sidecar, files.failure, files.unchecked)}
    others = [(path, home) for home in out_dir.glob("sub-*/") for path in sidecars(home) if path not in claimed]
    if any(path.parent.name != FOLDER for path, _ in others):
        raise UsageError(f"{out_dir}: holds the outputs of a BIDS dataset; choose another folder, and --pool this one")
    earlier = [read_stored_scan(path, home) for path, home in others]
    for stored in earlier:
        put_aside(stored.files, out_dir)
    if any((out_dir / SPARES).glob("*")):
        for files, source in wanted.items():
            if not files.any_sidecar.exists():
                take_back(source, files, out_dir)
    _remove_if_empty(out_dir / SPARES)
    return len({stored.scan.name for stored in earlier} - {source.name for source in sources})
