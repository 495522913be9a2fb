"""Which files in an output folder are this program's. No other file is ever replaced, deleted or given another mode.

They are known by their names and by how they begin, so the folders of every release are recognised, also when they
were merged from parts. A new kind of output needs an entry here.
"""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import UsageError
from bids_sift.store.derivatives import DESCRIPTION, is_described
from bids_sift.store.origins import is_pack, participant_folders

#: The tables of the group level, each with its first two columns.
TABLES = {
    "cases": ("case", "kind"),
    "findings": ("kind", "scan_a"),
    "leave_out": ("source", "path"),
    "pairs": ("scan_a", "scan_b"),
    "people": ("participant_id", "split_group"),
    "predictions": ("participant_id", "target"),
    "relatives": ("participant_id", "rank"),
    "repairs": ("case", "old_path"),
    "scans": ("scan", "participant_id"),
    "unchecked": ("path", "reason"),
    "unjudged": ("source", "scan"),
}
_REPORT, _VERSIONED = r"(?s).* - bids_sift</title>", r'\{\s*"FormatVersion"'
_DESCRIPTION = r'(?s).*"Name": "bids_sift outputs"'
#: How each file with a fixed name begins. A table may have been through a spreadsheet.
_GROUP_FILES = {
    "group.html": _REPORT,
    "group/finished.txt": "The group level has run",
    "group/metrics.json": r'(?s)\{\s*"kernel": .*"counts"',
    "group/remedies.json": _VERSIONED,
    **{f"group/{name}.tsv": rf"\W*{first}\W+{second}\b" for name, (first, second) in TABLES.items()},
    **{f"group/{name}.json": rf'(?s)\{{\s*"{a}": \{{\s*"Description": .*"{b}": \{{' for name, (a, b) in TABLES.items()},
}
_FIGURE = re.compile(
    r"figures/[A-Za-z0-9]+_(matrix|distances|roc|trends|matches|(prediction|evidence|strata|groups)[0-9]+)\.(png|svg)"
    r"|maps/[A-Za-z0-9]+_space-[A-Za-z0-9]+_desc-[^_/]+_(matches|evidence)\.(nii\.gz|json)"
)
_HASH = "[0-9a-f]{12}"
_IN_INDEX = re.compile(
    rf"(catalogue|repaired|samples)\.json|(nearest|pictures|scans|sketches|verified|verified-{_HASH}|volumes)\.npz"
    rf"|cohort/{_HASH}-{_HASH}\.npz|\w+-{_HASH}/[^/]+"
)
_OF_A_SCAN = re.compile(
    r"(sub-.*|spare)_(desc-[^_]+_(keypoints\.(npz|json)|(likeness|volume)\.npz|(failure|unchecked)\.json"
    r"|(slices|outlines|blobs)\.jpg)|desc-[^_]+brain_mask\.(nii\.gz|json)|ses-[^_]+_(finished\.txt|unchecked\.json))"
)
_TRANSFORM = re.compile(r"(sub-.*|spare)_from-[^_]+_to-[^_]+_mode-image_xfm\.txt")
#: A transform as ``write_itk`` words it. Other programs give more digits, or another type or centre.
TRANSFORM_TEXT = (
    r"#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
    r"Parameters:( -?[0-9.]{1,15}(e[-+][0-9]+)?){12}\nFixedParameters: 0 0 0\n\Z"
)
KEY_TEXT = r"\W*code\W+participant_id\W+scan_code"
_SPARE = re.compile("[0-9a-f]{24}")
_START = 4096  # bytes


def begins_as(path: Path, pattern: str) -> bool:
    """Tell whether a file begins so, or is empty. A link whose content is not fetched, as DataLad's, passes too."""
    try:
        with path.open("rb") as stream:
            start = stream.read(_START)
    except OSError:
        return path.is_symlink() and not path.exists() and "annex/objects" in str(path.readlink())
    return not start or re.match(pattern.encode(), start) is not None


def files_below(folder: Path) -> Iterator[Path]:
    """List all files below a folder, hidden ones too, without following links."""
    for parent, _, names in os.walk(folder):
        yield from (Path(parent, name) for name in sorted(names))


def _scan_files(folder: Path) -> list[Path]:
    return [
        path
        for path in files_below(folder)
        if _OF_A_SCAN.fullmatch(path.name) or (_TRANSFORM.fullmatch(path.name) and begins_as(path, TRANSFORM_TEXT))
    ]


def participant_files(out_dir: Path, name: str) -> list[Path]:
    """List a participant's outputs, with their report."""
    report = out_dir / f"{name}.html"
    return _scan_files(out_dir / name) + [report] * begins_as(report, _REPORT)


def figure_files(out_dir: Path) -> list[Path]:
    """List the figures and maps of the group level."""
    paths = (path for folder in ("figures", "maps") for path in (out_dir / "group" / folder).glob("*"))
    return [path for path in paths if _FIGURE.fullmatch(f"{path.parent.name}/{path.name}")]


def index_files(out_dir: Path) -> list[Path]:
    """List what the group level keeps for reruns and queries."""
    root = out_dir / "group/index"
    return [path for path in files_below(root) if _IN_INDEX.fullmatch(path.relative_to(root).as_posix())]


def result_files(out_dir: Path) -> list[Path]:
    """List the report, the tables and the other results of the group level, but for its figures."""
    return [out_dir / name for name, start in _GROUP_FILES.items() if begins_as(out_dir / name, start)]


def key_files(out_dir: Path) -> list[Path]:
    """List the tables from the codes of packs to ids."""
    paths = (*out_dir.glob("pack-keys/*.tsv"), *out_dir.glob("*.tsv"))
    return [path for path in paths if begins_as(path, KEY_TEXT)]


def shared_files(out_dir: Path) -> list[Path]:
    """List all outputs that are no single participant's."""
    top = [out_dir / name for name in (DESCRIPTION, ".bidsignore", ".records_key", "unchecked.json")]
    spares = (folder for folder in out_dir.glob(".spare/*") if _SPARE.fullmatch(folder.name))
    found = [*filter(Path.is_file, top), *result_files(out_dir), *index_files(out_dir), *key_files(out_dir)]
    found += out_dir.glob("pack-keys/key-????????.json")
    figures = figure_files(out_dir) if out_dir / "group/metrics.json" in found else []
    return found + figures + [path for folder in spares for path in _scan_files(folder)]


def _unclaimed(out_dir: Path) -> list[Path]:
    """List the files with a scan's names in the folders of participants of whom this program has stored nothing."""
    found = []
    for name in participant_folders(out_dir):
        paths = [path for path in _scan_files(out_dir / name) if not begins_as(path, "The participant level has run")]
        if not any(path.suffix == ".json" and begins_as(path, _VERSIONED) for path in paths):
            found += paths
    return found


def require_own_names(out_dir: Path, participants: Iterable[str] = (), group: bool = False) -> None:
    """Refuse a folder in which a name that a run will need is somebody else's.

    Those are the folder's description, the names of these ``participants``, and those of the ``group`` level.
    """
    if is_pack(out_dir):
        raise UsageError(f"{out_dir}: is a pack, and no output folder; give it to --pool or to verify")
    needed = {"unchecked.json": _VERSIONED} | {f"{name}.html": _REPORT for name in participants}
    needed |= {} if is_described(out_dir) else {DESCRIPTION: _DESCRIPTION}
    needed |= {name: start for name, start in _GROUP_FILES.items() if group or name == "group/finished.txt"}
    foreign = [
        out_dir / n for n, start in needed.items() if os.path.lexists(out_dir / n) and not begins_as(out_dir / n, start)
    ]
    if group:
        folders = (out_dir / name for name in ("group", "group/figures", "group/maps", "group/index"))
        foreign += [path for path in folders if path.exists() and not path.is_dir()]
        foreign += [] if (out_dir / "group/metrics.json").exists() else figure_files(out_dir)
    if not is_described(out_dir):
        unclaimed = _unclaimed(out_dir) + ([] if participant_folders(out_dir) else index_files(out_dir))
        foreign += [] if is_described(out_dir) else unclaimed  # another job may have begun meanwhile
    if foreign:
        names = some(sorted(path.relative_to(out_dir).as_posix() for path in foreign))
        what = "holds another dataset, or files" if out_dir / DESCRIPTION in foreign else "has files"
        raise UsageError(
            f"{out_dir}: {what} that bids_sift did not write and would replace: {names}. "
            "Move them, or choose an output folder of its own"
        )
