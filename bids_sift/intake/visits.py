"""Sorting what a scanner or an archive hands over into visits, each with the id that it claims."""

import posixpath
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

from bids_sift.dataset.notes import some
from bids_sift.dataset.schema import DATATYPES
from bids_sift.inference.graphs import grouped
from bids_sift.intake.finding import Intake
from bids_sift.intake.listing import Image
from bids_sift.intake.sources import DicomSource, Found


@dataclass(frozen=True)
class Visit:
    """``claim`` is an id without ``sub-``, or empty. ``unread`` are its images that could show a person."""

    name: str
    claim: str
    sources: list[Found] = field(default_factory=list)
    unread: list[Image] = field(default_factory=list)


def _folder(source: Found) -> str:
    """Name the folder of a file or series, or a file that is itself a PATH. Those of a BIDS session count as one."""
    if isinstance(source, DicomSource):
        return source.relative.rpartition("#")[0]
    folder = source.found_in if _is_path(source) else posixpath.dirname(source.relative)
    above, name = posixpath.split(folder)
    return above if above and name in DATATYPES else folder


def _is_path(source: Found) -> bool:
    return "/" not in source.relative.removeprefix(source.found_in)


def _key(source: Found, is_one_id: bool) -> Hashable:
    """A visit is a DICOM study, or a session of an id. Without these it is a folder, or under ``--id`` a PATH."""
    if isinstance(source, DicomSource):
        return source.series.study, "" if is_one_id else source.given_id
    if is_one_id:
        return source.session or ("" if _is_path(source) else source.found_in)
    if source.given_id:
        return source.given_id, source.session
    return source.path.parent if _is_path(source) else _folder(source)


def _name(sources: Sequence[Found]) -> str:
    """Name a visit by the folder that holds all of it, or else by its parts."""
    folders = list(dict.fromkeys(map(_folder, sources)))
    return posixpath.commonpath(folders) or some(folders, 3)


def _told_apart(visit: Visit) -> str:
    """Name a visit that shares its folder with others."""
    first = visit.sources[0]
    return f"{visit.name} ({' '.join(filter(None, (first.given_id, first.session))) or first.name})"


def _holds(visit: Visit, image: Image) -> bool:
    if image.series:
        return any(isinstance(own, DicomSource) and own.series.study == image.series.study for own in visit.sources)
    near = (f"{place}/" for place in (visit.name, *map(_folder, visit.sources)))
    return any(f"{image.source}/".startswith(place) or place.startswith(f"{image.source}/") for place in near)


def sort_into_visits(intake: Intake, claim: str | None) -> list[Visit]:
    """Group the sources. ``claim`` is the id of ``--id``, which overrules every other.

    What cannot be read joins the visit in whose folder it lies, or else is a visit without scans. So is a PATH that
    has nothing to compare.
    """
    given = intake.shown(claim.removeprefix("sub-")) if claim else ""
    groups = list(grouped(intake.sources, lambda source: _key(source, bool(given))).values())
    visits = [Visit(_name(own), given or own[0].given_id.removeprefix("sub-"), own) for own in groups]
    uses = Counter(visit.name for visit in visits)
    with_scans, empty = {source.found_in for source in intake.sources}, dict[Hashable, Visit]()
    for image in intake.others:
        if image.reason and (image.reason.bars_all_clear or image.found_in not in with_scans):
            homes = [visit for visit in visits if _holds(visit, image)]
            if not homes:
                name = image.source if image.found_in in with_scans else image.found_in
                key = (image.found_in, image.series.study) if image.series else name
                homes = [empty.setdefault(key, Visit(name, given or intake.shown(image.claim.id).removeprefix("sub-")))]
            for visit in homes:
                visit.unread.append(image)
    visits = [replace(visit, name=_told_apart(visit)) if uses[visit.name] > 1 else visit for visit in visits]
    return sorted([*visits, *empty.values()], key=lambda visit: visit.name)
