"""Whose each image is said to be: by a pattern, by DICOM, or by a layout that leaves no doubt."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bids_sift.errors import UsageError
from bids_sift.files import digest
from bids_sift.intake.dicom_series import DicomSeries
from bids_sift.intake.image_files import BRATS, stem_of
from bids_sift.scans.voxels import MOST_CHANNELS

_BIDS = re.compile(r"sub-(?P<id>[A-Za-z0-9+]+)(_ses-(?P<session>[A-Za-z0-9+]+))?(_.*)?")
_CHANNEL = re.compile(r"(?s)(.+)_(\d{4})")
_LONGEST_LABEL = 48  # bytes: a file's name has two labels, and at most 255 bytes


class Claim(NamedTuple):
    """An id and a session, either of which may be empty, and where they come from."""

    id: str = ""
    session: str = ""
    origin: str = ""


def id_pattern(text: str) -> re.Pattern[str]:
    """The compiled ``--id-pattern``."""
    try:
        pattern = re.compile(text)
    except re.error as error:
        raise UsageError(f"--id-pattern {text}: is no regular expression ({error})") from None
    if "id" not in pattern.groupindex or set(pattern.groupindex) - {"id", "session"}:
        raise UsageError(
            rf"--id-pattern {text}: needs the group id, may have session, and no other, as in (?P<id>P\d+)"
        )
    return pattern


def claim_of(match: re.Match[str] | None, origin: str) -> Claim:
    """The groups of a match."""
    return Claim(match["id"], match.groupdict().get("session") or "", origin) if match and match["id"] else Claim()


def _nnunet_cases(stems: Mapping[str, str]) -> dict[str, Claim]:
    """Every image of the folder is a channel, and every case has the same, from 0000 on. Else they are mere numbers."""
    found = {name: match for name, stem in stems.items() if (match := _CHANNEL.fullmatch(stem))}
    channels = defaultdict(set)
    for match in found.values():
        channels[match[1]].add(int(match[2]))
    most = max(map(len, channels.values()), default=0)
    is_regular = most <= MOST_CHANNELS and all(own == set(range(most)) for own in channels.values())
    if len(found) < len(stems) or not is_regular or (len(channels) < 2 and most > 1):
        return {}
    return {name: Claim(match[1], "", "nnU-Net's names") for name, match in found.items()}


def layout_claims(names: Iterable[str]) -> dict[str, Claim]:
    """The ids of those image files that are named as in BIDS, BraTS or nnU-Net."""
    folders: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        folder, _, own = name.rpartition("/")
        folders[folder][name] = stem_of(own) or own
    claims = {}
    for stems in folders.values():
        cases = _nnunet_cases(stems)
        for name, stem in stems.items():
            named = claim_of(_BIDS.fullmatch(stem), "BIDS names"), claim_of(BRATS.fullmatch(stem), "BraTS's names")
            if claim := next((claim for claim in named if claim.id), cases.get(name)):
                claims[name] = claim
    return claims


def told_apart(claims: Sequence[Claim], scopes: Sequence[str]) -> list[Claim]:
    """Every dataset numbers its people anew, so an id of a layout that is in several scopes is put after its own."""
    spread = Counter(name for name, _ in {(claim.id, scope) for claim, scope in zip(claims, scopes, strict=True)})
    return [
        claim._replace(id=f"{scope.replace('/', '-')}-{claim.id}") if claim.id and spread[claim.id] > 1 else claim
        for claim, scope in zip(claims, scopes, strict=True)
    ]


def study_labels(series: Iterable[DicomSeries]) -> dict[tuple[str, str], str]:
    """A session for each patient id and study: its date and time, with a hash where those do not tell it apart."""
    moments = {(own.patient, own.study): re.sub(r"[-:]", "", own.began)[:13] for own in series}
    shared = Counter((patient, moment) for (patient, _), moment in moments.items())
    return {
        (patient, study): moment if moment and shared[patient, moment] == 1 else f"{moment or 'study'}x{study[:8]}"
        for (patient, study), moment in moments.items()
    }


def label_of(text: str) -> str:
    """An id or a session as part of a file's name. Unequal texts give unequal labels."""
    safe = re.sub(r"[^\w@+.-]+", "-", text).replace("_desc-", "-desc-")
    safe = safe.encode()[:_LONGEST_LABEL].decode(errors="ignore").strip(".")
    return safe if safe == text else f"{safe.strip('-')}-{digest(text)[:8]}".lstrip("-")
