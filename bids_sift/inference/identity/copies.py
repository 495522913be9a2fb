"""What a match of two volumes says of their person. It can show a copy, and never two people."""

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.kinds import one_acquisition
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.similarity.volumes.comparison import Match

NO_COPY = "They were not found to be copies. Without a brain in each, two scans of one person are not ruled out."
STRONG_MATCH = "They are more alike than strangers, but no copies: they may be two scans of one person."


def volume_evidence(match: Match) -> Evidence:
    """Wrap a match as the evidence on a pair."""
    return Evidence(match.places, match.places, 0, 0.0, False, volume=match)


def is_one_picture(match: Match | None, a: Scan, b: Scan) -> bool:
    """Tell whether two scans have equal voxels, or one is a copy of the other."""
    return bool((match and match.is_copy) or a.digests & b.digests)


def may_be_two_scans(a: Scan, b: Scan) -> bool:
    """Tell whether two volumes that look like copies are better called one person than one image.

    So are the reconstructions and phases of one visit. So are the heads of a BIDS dataset, where a repair would set a
    copy aside, since a rescan of a brain can be as alike as a copy.
    """
    if one_acquisition(a, b):
        return True
    one_visit = not a.anonymous and (a.participant, a.session, a.found_in) == (b.participant, b.session, b.found_in)
    in_bids = not (a.found_in or b.found_in)
    return a.digest != b.digest and bool(a.participant) and (one_visit or in_bids)


def what_differs(match: Match, a: Scan, b: Scan) -> str:
    """Say how two copies differ, as a clause."""
    if match.differences:
        return f"{(a, b)[match.altered].name} is {', '.join(match.differences)}"
    return "they have the same voxels" if a.digest == b.digest else "their size, pose and contrast are the same"


def volume_grounds(match: Match, a: Scan, b: Scan) -> str:
    """Say what the comparison found, as a clause."""
    found = f"their fine detail correlates by {match.correlation:.2f}, and {match.fraction:.0%} of keypoints agree"
    if not is_one_picture(match, a, b):
        return found
    return f"{what_differs(match, a, b)}; {found}" if match.is_copy else what_differs(match, a, b)
