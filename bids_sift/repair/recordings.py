"""Recordings that hold their own names: CTF folders, BrainVision headers, EEGLAB sets and split FIF files."""

import os
import re

from bids_sift.repair.draft import Draft
from bids_sift.repair.names import folder_of, name_of
from bids_sift.repair.tree import RefusedError

_NAMED = re.compile(rb"(?im)^((?:DataFile|MarkerFile)[ \t]*=[ \t]*)([^\r\n]*?)(?=[ \t]*\r?$)")
_FIF_LINKS = 1 << 16  # bytes at the end of a part, within which it names the next


def _rewrite_brainvision(draft: Draft, old: str, new: str) -> None:
    def followed(found: re.Match[bytes]) -> bytes:
        named = f"{folder_of(old)}/{os.fsdecode(found[2])}"
        return found[1] + os.fsencode(draft.renames[named].rpartition("/")[2]) if named in draft.renames else found[0]

    content = draft.tree.read(old)
    if (rewritten := _NAMED.sub(followed, content)) != content:
        draft.write(new, rewritten, "names its data files anew")
        draft.harm(old, "the header names its data files as they were")


def _names_next_part(draft: Draft, path: str) -> bool:
    try:
        with (draft.root / path).open("rb") as stream:
            stream.seek(max(stream.seek(0, os.SEEK_END) - _FIF_LINKS, 0))
            return os.fsencode(path.rpartition("/")[2].partition("_split-")[0]) in stream.read()
    except OSError:
        return True


def keep_readable(draft: Draft) -> None:
    """Add the edits that renamed recordings need, and refuse those that no safe edit mends."""
    for old, new in draft.renames.items():
        name = name_of(old)
        if name.stem == name_of(new).stem:
            continue
        if name.extension in (".vhdr", ".vmrk", ".ahdr", ".amrk"):
            _rewrite_brainvision(draft, old, new)
        elif name.extension == ".fdt":
            cause = "These EEGLAB sets keep the old name of their .fdt inside; readers then take the one beside them"
            draft.caution(cause, name_of(new).stem)
        elif name.extension == ".fif" and "split" in name.entities and _names_next_part(draft, old):
            raise RefusedError(
                f"{old}: is part of a split recording, whose parts name each other inside; "
                "save the recording under its new name with MNE-BIDS, and then move the rest"
            )


def file_renames(draft: Draft) -> dict[str, str]:
    """Return the renames file by file. In a recording's folder, the files that share its name get its new one."""
    files = (file for item in draft.renames for file in draft.tree.files_of(item))
    return {file: draft.renames.get(file) or draft.follow(file) or file for file in files}
