"""The work of making cases, counted in lines of Python, grows no faster than the cohort."""

import sys

import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.inference.conclusions import review_of
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, POSSIBLY_SAME, SAME
from tests.filing import from_verdicts

#: The verdicts on an id's T1w, T2w and FLAIR, which are numbered from ``n``.
FAULTS = {
    "scattered": lambda n: {(n, n + 2): DIFFERENT, (n - 3, n + 2): SAME} if n % 12 == 3 else {},
    "shifted throughout": lambda n: {(n, n + 2): DIFFERENT, (n - 3, n + 2): SAME},
    "one image everywhere": lambda n: {(n, n + 2): DIFFERENT, (2, n + 2): IDENTICAL},
    "one person everywhere": lambda n: {(n, n + 2): SAME, (0, n): SAME},
    "a chain of doubts": lambda n: {(n - 3, n): POSSIBLY_SAME},
}


def lines_run(people, fault):
    kinds = "T1w", "T2w", "FLAIR"
    scans = [Scan(f"sub-{n}_{kind}", f"sub-{n}", "1", kind, anatomy=0.8) for n in range(people) for kind in kinds]
    verdicts = {(0, 2): SAME} | {(n, n + 1): SAME for n in range(0, len(scans), 3)}
    for number in range(3, len(scans), 3):
        verdicts |= fault(number)
    lines, before = 0, sys.gettrace()

    def count(frame, event, argument):
        nonlocal lines
        lines += 1
        return count if "bids_sift" in frame.f_code.co_filename else None

    sys.settrace(count)
    try:
        assert review_of(from_verdicts(scans, verdicts)).cases
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize("name", FAULTS)
def test_four_times_the_cohort_takes_four_times_the_work(name):
    assert lines_run(128, FAULTS[name]) < 4.5 * lines_run(32, FAULTS[name])
