"""Making the references in JSON files follow what they name, and cutting those that would join two people."""

import functools
import re
from collections.abc import Iterator
from typing import Any

from bids_sift.dataset.references import readings
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import folder_of, is_aside, is_listing, participant_of
from bids_sift.repair.tree import RefusedError
from bids_sift.repair.verbatim import decoded, edited_json, parse_json

_CUT = object()
_FOLDERS = re.compile(r"sub-[^/\\\"]+(?=[/\\])")
_FORMATS = re.compile("bids_uri|participant_relative|file_relative")


@functools.cache
def _of_one_person() -> frozenset[str]:
    """Return the keys with which, by the schema, a file names another of its participant. An empty room is nobody."""
    from bidsschematools.schema import load_schema

    fields = (field.to_dict() for field in load_schema().objects.metadata.values())
    keys = {field["name"] for field in fields if _FORMATS.search(str(field | {"description": ""}))}
    return frozenset(keys - {"AssociatedEmptyRoom", "Format"})


def _target(draft: Draft, named: str, holder: str) -> str | None:
    """Return where a file will be, or the copy of it that goes along with the ``holder``."""
    beside = f"{folder_of(holder)}/"
    copies = (new for new in draft.copies.get(named, ()) if new.startswith(beside))
    return next(copies, None) or draft.follow(named)


def _followed(draft: Draft, key: str, text: str, old: str, new: str) -> Any:
    """Return the text for a file that was at ``old`` and will be at ``new``."""
    found = list(readings(text, old))
    for reference in [r for r in found if draft.tree.occupied(r.target)] or found:
        if (target := _target(draft, reference.target, new)) is None:
            continue
        if target == reference.target and (old == new or reference.base == "dataset") and key not in _of_one_person():
            return text
        together = participant_of(reference.target) == participant_of(old) or is_aside(target)
        if key in _of_one_person() and together and participant_of(target) != participant_of(new):
            cause = f"Links in {key} are cut, as their ends are no longer under one participant"
            draft.caution(cause, f"{old.rpartition('/')[2]} to {reference.target.rpartition('/')[2]}")
            result = _CUT
        elif (result := reference.spelled(target, new)) == reference.spelled(reference.target, old):
            return text
        draft.harm(reference.target if reference.target in draft.renames else old, f"{key} in {old} is left wrong")
        return result
    return text


def _rewritten(draft: Draft, key: str, value: Any, old: str, new: str) -> Any:
    if isinstance(value, str):
        return _followed(draft, key, value, old, new)
    if isinstance(value, list):
        kept = [item for item in (_rewritten(draft, key, item, old, new) for item in value) if item is not _CUT]
        return kept if kept or not value else _CUT
    if isinstance(value, dict):
        members = ((name, _rewritten(draft, name, item, old, new)) for name, item in value.items())
        return {name: item for name, item in members if item is not _CUT}
    return value


def _holders(draft: Draft) -> Iterator[tuple[str, str, bytes]]:
    """Yield the old and the final path and the content of each JSON file that may refer to something that moves."""
    tree, ids = draft.tree, {participant_of(path) for path in draft.renames}
    yield from [(draft.written_for[new], new, text) for new, text in draft.written.items() if new.endswith(".json")]
    others = [name for name in tree.participants if name not in draft.scope] if draft.everywhere else []
    done = set(draft.written)
    for old in (*tree.beside(""), *draft.items(), *(path for name in others for path in tree.items(name))):
        if not old.endswith(".json") or is_listing(old) or old in draft.removed or draft.place(old) in done:
            continue
        if (content := tree.peek(old)) is None:
            if participant_of(old) in ids:
                raise RefusedError(f"{old}: cannot be read, and may name a file that moves; in DataLad: datalad get")
            draft.caution("These cannot be read, so any reference in them stays as it is", old)
        elif "sub-" in (text := decoded(content)[0]) and ids & {participant_of(old), *_FOLDERS.findall(text)}:
            yield old, draft.place(old), content


def follow_references(draft: Draft) -> None:
    """Rewrite the JSON files of the participants involved, or of all. Files that are set aside stay as they were."""
    for old, new, content in list(_holders(draft)):
        if is_aside(new):
            continue
        members = parse_json(content, old)
        if (followed := _rewritten(draft, "", members, old, new)) != members:
            keys = [key for key in members if members[key] != followed.get(key)]
            draft.write(new, edited_json(content, followed), f"{', '.join(keys)} updated")
