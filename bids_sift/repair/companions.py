"""The files that go wherever a scan goes, and those that apply to it and may serve others too."""

import functools
from collections.abc import Collection

from bids_sift.dataset.inheritance import Inheritance
from bids_sift.dataset.scan_names import IMAGE_EXTENSIONS
from bids_sift.dataset.schema import FILE_RULES, Association
from bids_sift.repair.names import datatype_of, folder_of, name_of, run_of
from bids_sift.repair.tree import Tree

# In these folders, names that differ only in their suffix are separate acquisitions.
_MIXED = ("anat", "fmap", "micr", "mrs", "")
_MAIN = ("bold", "cbv", "asl")  # and each suffix that is called as its folder is: dwi, pet, eeg
_HEAD_SHAPES = (".pos", ".hsp", ".elp", ".txt", ".mat", ".fif", ".eeg", ".sfp", ".bvct", "")  # BIDS allows any
Kind = tuple[object, ...]  # its name first


def _is_main(path: str) -> bool:
    return name_of(path).suffix in (*_MAIN, datatype_of(path))


def _follows(path: str, scan: str) -> bool:
    name, own, datatype = name_of(path), name_of(scan), datatype_of(scan)
    if name.suffix == own.suffix:
        return True
    if name.suffix in ("defacemask", "noRF") and "mod" in name.entities:
        return name.entities["mod"] == own.suffix
    if datatype == "fmap":
        return any({name.suffix, own.suffix} <= set(rule.suffixes) for rule in FILE_RULES if "fmap" in rule.datatypes)
    if datatype in _MIXED:
        return name.suffix == "defacemask"
    return _is_main(scan) and not _is_main(path)


def companions(tree: Tree, scan: str, staying: Collection[str] = ()) -> list[str]:
    """List a scan, its sidecars and the other files of its run, but for ``staying`` images and their sidecars."""
    if "sub" not in name_of(scan).entities:
        return [scan]
    run, kept = run_of(scan), {name_of(path).stem for path in staying}
    mates = [path for path in tree.beside(folder_of(scan)) if run_of(path) == run and name_of(path).stem not in kept]
    found = [path for path in mates if _follows(path, scan)]
    if any(name_of(path).suffix != "defacemask" for path in {*mates} - {*found}) and name_of(scan).suffix != "T1w":
        # A mask that does not say whose it is stays with the scans that stay, or goes with the T1w.
        found = [p for p in found if p == scan or name_of(p).suffix != "defacemask" or "mod" in name_of(p).entities]
    return found or [scan]


def whole_run(tree: Tree, path: str) -> list[str]:
    """Return the companions of the scan that a file is, or goes with."""
    mains = (other for other in tree.beside(folder_of(path)) if run_of(other) == run_of(path) and _is_main(other))
    return companions(tree, path if _is_main(path) else next(mains, path))


@functools.cache
def _shared_kinds(suffix: str) -> list[Association]:
    """Return the kinds of file that serve all such recordings of a session, which the schema associates with none."""
    extensions = {s: rule.extensions for rule in FILE_RULES for s in rule.suffixes}
    if suffix == "nirs":
        return [Association("optodes", "optodes", (".tsv",), inherited=True)]
    if suffix == "asl":
        return [Association("asllabeling", "asllabeling", extensions.get("asllabeling", ()), inherited=False)]
    kinds = [("headshape", _HEAD_SHAPES), ("markers", extensions["markers"]), ("meg", (".dat", ".fif"))]
    return [Association(s, s, own, False, ("acq", "space")) for s, own in kinds] if suffix == "meg" else []


def told_apart_by(path: str) -> dict[str, str]:
    """Return the entities by which several files of one kind serve one recording."""
    name = name_of(path)
    keys = ("recording", "space", "acq") if name.suffix in ("headshape", "markers", "meg") else ("recording", "space")
    return {key: name.entities[key] for key in keys if key in name.entities}


def _kind(name: str, file: str) -> Kind:
    return name, *told_apart_by(file).items(), *([name_of(file).extension] if name == "headshape" else [])


def associated(inheritance: Inheritance, path: str) -> dict[Kind, list[str]]:
    """Return the files that apply to a file, other than sidecars and images, by kind. The last of each counts."""
    by_name = {name: files for name, files in inheritance.associated(path).items() if name != "json"}
    for kind in _shared_kinds(name_of(path).suffix) if not is_calibration(path) else ():
        files = inheritance.matching(path, kind)
        by_name[kind.name] = list(filter(is_calibration, files)) if kind.name == "meg" else files
    found: dict[Kind, list[str]] = {}
    for name, file in ((name, file) for name, files in by_name.items() for file in files):
        if not file.endswith(IMAGE_EXTENSIONS):
            found.setdefault(_kind(name, file), []).append(file)
    for files in [files for (name, *_), files in found.items() if name == "electrodes"]:
        if systems := inheritance.associated(files[-1]).get("coordsystem"):  # which may be for one space only
            found.setdefault(_kind("coordsystem", systems[-1]), systems)
    return found


def is_calibration(path: str) -> bool:
    """Tell whether a file calibrates an MEG system. BIDS names such files as it does recordings."""
    return name_of(path).suffix == "meg" and name_of(path).entities.get("acq") in ("calibration", "crosstalk")
