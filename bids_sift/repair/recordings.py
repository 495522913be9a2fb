"""Recordings that hold their own names: CTF folders, BrainVision headers, EEGLAB sets and split FIF files."""

import os
import re

from bids_sift.repair.draft import Draft
from bids_sift.repair.matlab import with_texts_changed
from bids_sift.repair.names import ASIDE, folder_of, is_aside, is_understood, name_of
from bids_sift.repair.tree import RefusedError

_NAMED = re.compile(rb"(?im)^((?:DataFile|MarkerFile)[ \t]*=[ \t]*)([^\r\n]*?)(?=[ \t]*\r?$)")
_FIF_LINKS = 1 << 16  # bytes at the end of a part, within which it names the next
_SEARCHED = 1 << 20  # bytes at the start of a file of an unknown kind


def _rewrite_brainvision(draft: Draft, old: str, new: str) -> None:
    def followed(found: re.Match[bytes]) -> bytes:
        named = f"{folder_of(old)}/{os.fsdecode(found[2])}"
        return found[1] + os.fsencode(draft.renames[named].rpartition("/")[2]) if named in draft.renames else found[0]

    content = draft.tree.read(old)
    if (rewritten := _NAMED.sub(followed, content)) != content:
        draft.write(new, rewritten, "names its data files anew")
        draft.harm(old, "the header names its data files as they were")


def _eeglab_headers(draft: Draft) -> list[str]:
    """List the sets with a file of samples, in the folders that such files leave or arrive in."""
    folders = {folder_of(path) for pair in draft.renames.items() if pair[0].endswith(".fdt") for path in pair}
    samples = (path for folder in sorted(folders) if not is_aside(folder) for path in draft.tree.beside(folder))
    headers = (f"{path[:-4]}.set" for path in samples if path.endswith(".fdt"))
    return [header for header in headers if draft.tree.has(header)]


def _rewrite_eeglab(draft: Draft, old: str) -> None:
    """Let a set name its own samples. Readers take those of the name inside, or if there are none, those beside it."""
    new, arriving = draft.place(old), set(draft.renames.values())

    def followed(text: str) -> str:
        if not re.fullmatch(r"[^/\\\n]+\.fdt", text):
            return text
        named = f"{folder_of(old)}/{text}"
        end = draft.place(named if draft.tree.has(named) else f"{old[:-4]}.fdt")
        if folder_of(end) != folder_of(new):
            raise RefusedError(f"{old}: would be parted from its samples in {text}; move them together")
        is_untouched = old == new and named not in draft.renames and named not in arriving
        return text if is_untouched else end.rpartition("/")[2]

    if not (content := draft.tree.read(old)).startswith(b"MATLAB"):
        return
    try:
        rewritten = with_texts_changed(content, followed)
    except RefusedError:
        raise
    except ValueError as error:
        if name_of(old).stem == name_of(new).stem:
            return
        raise RefusedError(
            f"{old}: names its .fdt file inside, and that cannot be changed, as {error}; "
            "save the set from EEGLAB as one file, and then move it"
        ) from error
    if rewritten != content:
        draft.write(new, rewritten, "names its samples anew")
        draft.harm(old, "the header names its samples as they were")


def _require_no_names(draft: Draft, path: str) -> None:
    """Refuse a file of an unknown kind that names another which is renamed, as a detached header does."""
    try:
        with (draft.root / path).open("rb") as stream:
            start = stream.read(_SEARCHED)
    except OSError:
        return
    for other in (other for other in draft.tree.beside(folder_of(path)) if other != path and other in draft.renames):
        name = other.rpartition("/")[2]
        if not draft.place(other).endswith(f"/{name}") and re.search(
            re.escape(os.fsencode(name)) + rb"(?![\w.])", start
        ):
            raise RefusedError(
                f"{path}: is a kind of file that repair does not understand, and names {name} inside; "
                f"convert it to a format of BIDS, or first move it to {ASIDE}/"
            )


def _names_next_part(draft: Draft, path: str) -> bool:
    try:
        with (draft.root / path).open("rb") as stream:
            stream.seek(max(stream.seek(0, os.SEEK_END) - _FIF_LINKS, 0))
            return os.fsencode(path.rpartition("/")[2].partition("_split-")[0]) in stream.read()
    except OSError:
        return True


def keep_readable(draft: Draft) -> None:
    """Add the edits that renamed recordings need, and refuse those that no safe edit mends."""
    for header in _eeglab_headers(draft):
        _rewrite_eeglab(draft, header)
    for old, new in draft.renames.items():
        name = name_of(old)
        if name.stem == name_of(new).stem:
            continue
        if name.extension in (".vhdr", ".vmrk", ".ahdr", ".amrk"):
            _rewrite_brainvision(draft, old, new)
        elif not is_understood(old) and not is_aside(new):
            _require_no_names(draft, old)
        elif name.extension == ".fif" and "split" in name.entities and _names_next_part(draft, old):
            raise RefusedError(
                f"{old}: is part of a split recording, whose parts name each other inside; "
                "save the recording under its new name with MNE-BIDS, and then move the rest"
            )


def file_renames(draft: Draft) -> dict[str, str]:
    """Return the renames file by file. In a recording's folder, the files that share its name get its new one."""
    files = (file for item in draft.renames for file in draft.tree.files_of(item))
    return {file: draft.renames.get(file) or draft.follow(file) or file for file in files}
