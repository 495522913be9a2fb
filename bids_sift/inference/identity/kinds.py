"""What kind of pair two scans are, and how much each can be expected to show."""

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.shared_keypoints import Evidence

# Their anatomy comes from the ventricles, and does not tell whether their folds would match.
_UNGAUGED = ("CT", "pet")
_OF_ONE_ACQUISITION = ("rec-", "echo-", "part-", "inv-", "desc-")


def is_unnamed(scan: Scan) -> bool:
    """Whether nothing tells the scan's contrast."""
    return scan.contrast in ("", "image")


def gauged_anatomy(scan: Scan) -> float:
    """The scan's anatomy, where that tells how well it would match another scan of its person, and otherwise 0."""
    return 0.0 if scan.contrast in _UNGAUGED else scan.anatomy or 0.0


def shows_anatomy(scan: Scan) -> bool:
    """Whether a scan's edges would surely agree with those of a good scan of its person."""
    return gauged_anatomy(scan) >= LIMITS.min_anatomy


def across_contrasts(evidence: Evidence, a: Scan, b: Scan) -> bool:
    """Tell whether the two differ in contrast. Where a name does not, the edges do, or else the keypoints."""
    unnamed, misnamed = is_unnamed(a) or is_unnamed(b), a.misnamed or b.misnamed
    if (unnamed or misnamed) and evidence.polarity is not None:
        return a.coarse or b.coarse or evidence.polarity < LIMITS.one_contrast_polarity
    if evidence.inverted or misnamed:
        return True
    if unnamed:
        # Files of keypoints have no edges to decide by, and are taken for one contrast unless next to nothing agrees.
        least = LIMITS.cross_fraction if a.voxel_mm and b.voxel_mm else LIMITS.one_contrast_fraction
        return a.coarse or b.coarse or max(evidence.fraction, evidence.mirror_fraction) < least
    return a.contrast != b.contrast


def could_be_twins(a: Scan, b: Scan) -> bool:
    """Tell whether the scans are so good, and may be so alike in kind, that what kin share shows in their edges."""
    alike = a.contrast == b.contrast or any(is_unnamed(scan) or scan.misnamed for scan in (a, b))
    return alike and all(scan.contrast not in IDENTITY_ONLY and shows_anatomy(scan) for scan in (a, b))


def one_file(a: Scan, b: Scan) -> bool:
    """Whether the two are channels of one file."""
    return bool(a.channel and b.channel) and a.name.rpartition("#")[0] == b.name.rpartition("#")[0]


def one_acquisition(a: Scan, b: Scan) -> bool:
    """Whether the two may rightly be one picture: reconstructions, echoes, or what is cut or derived from a series."""
    if one_file(a, b):
        return True
    one_visit = bool(a.participant) and (a.participant, a.session) == (b.participant, b.session)
    if (one_visit or (a.anonymous and b.anonymous)) and a.contrast == b.contrast and a.derived != b.derived:
        return True
    if not one_visit:
        return False
    if a.series and b.series:
        return a.series != b.series
    if a.contrast != b.contrast:
        return all(scan.coarse or scan.contrast == "dwi" for scan in (a, b))
    if a.described != b.described:  # a trace-weighted series has its source's b=0 image, and no directions
        return True
    first, second = ([p for p in scan.name.split("_") if not p.startswith(_OF_ONE_ACQUISITION)] for scan in (a, b))
    return first == second and a.name != b.name
