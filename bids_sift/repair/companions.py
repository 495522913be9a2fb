"""The files that go wherever a scan goes."""

from collections.abc import Collection

from bids_sift.dataset.schema import FILE_RULES
from bids_sift.repair.names import datatype_of, folder_of, name_of, run_of
from bids_sift.repair.tree import Tree

# In these folders, names that differ only in their suffix are separate acquisitions.
_MIXED = ("anat", "fmap", "micr", "mrs", "")
_MAIN = ("bold", "cbv", "asl")  # and each suffix that is called as its folder is: dwi, pet, eeg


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
