"""The kinds of case: the findings, rank, words and remedy of each.

To add a kind, give it a row here and make its findings in ``inference.analysis``. Unless ``gathering`` has a rule of
its own for it, its findings become cases as the row's ``one_case_per`` says.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from bids_sift.inference.cohort import Finding

OVERLAP, SWAP, MISFILED, CONFLICT, MIXED_SERIES = "overlap", "swap", "misfiled", "conflict", "mixed_series"
COPY, ENROLLED_TWICE, FLIP, STALE_DERIVATIVE = "copy", "enrolled_twice", "flip", "stale_derivative"
POSSIBLE_MATCH, RECORDS, RELATIVES, LABEL = "possible_match", "records", "relatives", "label"


@dataclass(frozen=True)
class Kind:
    """One kind of case.

    Attributes:
        title: The tag on its card.
        advice: What to do about it.
        findings: The kinds of finding that lead to it. A swap or a misfiling explains those of other kinds.
        one_case_per: Each finding, each group of ids that findings join, or what a rule in ``gathering`` finds.
        remedy: What a repair does with the scans at fault.
        advice_for_files: What to do instead where the scans are plain files or DICOM.
        about_owner: Whether the question is whose a scan is.
        mild: Whether it is only a reason to look, and no sure mistake.
    """

    title: str
    advice: str
    findings: tuple[str, ...] = ()
    one_case_per: Literal["finding", "ids", "rule"] = "rule"
    remedy: Literal["move", "merge", "set aside", "none"] = "none"
    advice_for_files: str = ""
    about_owner: bool = False
    mild: bool = False


_CHECK_LOG = "Check the scanner log and the times of acquisition, then correct the dataset and run both levels again."
_CORRECT_SOURCE = "Compare the folds, and check the scanner log for each visit. Then {correct}, and check again."
_MISTRUST = "Until then, trust no result of it that depends on left and right."

#: From the worst to the mildest. A case's id begins with its kind, so no name may change.
KINDS = {
    OVERLAP: Kind(
        "One person in several folders",
        "Compare the folds: they should be the same. Keep this person on one side of the split only, or a model will "
        "be tested on somebody that it was trained on.",
        findings=("same_person_in_two_paths",),
        remedy="set aside",
    ),
    SWAP: Kind("Swapped", _CHECK_LOG, remedy="move", advice_for_files=_CORRECT_SOURCE, about_owner=True),
    MISFILED: Kind("Misfiled", _CHECK_LOG, remedy="move", advice_for_files=_CORRECT_SOURCE, about_owner=True),
    CONFLICT: Kind(
        "Two people under one id",
        "Check the scanner log for each visit. The owner may not be among the scans checked. "
        "Growth or surgery between two visits can also make one person's folds differ.",
        findings=("different_people_same_id",),
        remedy="set aside",
        advice_for_files=_CORRECT_SOURCE,
        about_owner=True,
    ),
    MIXED_SERIES: Kind(
        "Two people in one series",
        "Two runs were probably joined. Convert the series again from its DICOM files, or split it. Renaming cannot "
        "mend it.",
        findings=("series_changes_person",),
        advice_for_files="Two runs were probably joined, or the channels of two people stacked. Make the file again "
        "from its sources.",
        one_case_per="finding",
        remedy="set aside",
    ),
    COPY: Kind(
        "Copy",
        "Find out which file is the copy, from the DICOM series or the conversion log. Remove it, or convert the scan "
        "that belongs in its place.",
        findings=("identical_images", "same_acquisition"),
        remedy="set aside",
        advice_for_files="Keep one of the files. If they are meant to be two scans, fetch the missing one from its "
        "source again.",
    ),
    ENROLLED_TWICE: Kind(
        "One person under two ids",
        "Compare the folds: they should be the same. Check whether one person enrolled twice, or a session was filed "
        "under the wrong id. Identical twins are alike, but do not share their folds.",
        findings=("same_person_different_ids",),
        remedy="merge",
        advice_for_files=_CORRECT_SOURCE,
    ),
    FLIP: Kind(
        "Left and right exchanged",
        "Compare the qform and sform in the headers with the DICOM files, and convert the flipped scan again. "
        + _MISTRUST,
        findings=("left_right_flip",),
        advice_for_files="Compare the orientation in the headers with the source of the images, and convert the "
        f"flipped one again. {_MISTRUST}",
    ),
    STALE_DERIVATIVE: Kind(
        "Stale derivative",
        "The raw scan was checked in its place. Run the pipeline again for this participant, and trust none of its "
        "earlier results. Rename no raw file for this.",
        findings=("stale_derivative",),
        one_case_per="finding",
    ),
    POSSIBLE_MATCH: Kind(
        "Possibly one person under two ids",
        "Compare the folds, and check whether one person enrolled twice, or the two are twins. A better scan of "
        "either would decide it.",
        findings=("possibly_same_person",),
        one_case_per="ids",
        mild=True,
    ),
    RECORDS: Kind(
        "Records disagree",
        "The images show no mistake here. Look these visits up in the scanner log and the study's source records, and "
        "correct the one that is wrong. If all of an id's records are another's, its scans may be too.",
        findings=(
            *("record_under_two_ids", "sex_disagrees", "age_disagrees"),
            *("ages_against_dates", "sessions_out_of_order"),
        ),
        mild=True,
    ),
    RELATIVES: Kind(
        "Relatives",
        "Check the family records. Brains can also be alike through age, disease or a shared scanner, so this is a "
        "reason to look, not a fact. If the family is known, label it or accept the case.",
        findings=("unexpected_relatives", "unexpectedly_distant_relatives"),
        one_case_per="ids",
        mild=True,
    ),
    LABEL: Kind(
        "Label does not fit the scan",
        "Check the label against the source records. The prediction is statistical, and some correctly labelled "
        "people are atypical; do not change a label on this evidence alone.",
        findings=("label_mismatch",),
        one_case_per="ids",
        mild=True,
    ),
}
#: The kinds of finding, from the worst to the mildest. The surest come first, as their cases need not.
FINDINGS = tuple(dict.fromkeys(name for kind in (OVERLAP, COPY, *KINDS) for name in KINDS[kind].findings))


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """Sort findings by kind, then by the weight of the evidence."""
    return sorted(findings, key=lambda f: (FINDINGS.index(f.kind), -f.strength, f.a, f.b or 0))
