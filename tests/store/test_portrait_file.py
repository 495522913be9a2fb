import numpy as np

from benchmarks.stored import cohort_in
from bids_sift.store.portrait_file import read_portrait
from tests.support import finished


def test_it_reads_what_the_likeness_holds_and_survives_damage(tmp_path):
    finished(tmp_path, ("02", "03"))
    sound, damaged = cohort_in(tmp_path).stored_scans
    portrait, likeness = read_portrait(sound), sound.likeness()
    np.testing.assert_array_equal(portrait.vector, likeness.vector)
    assert portrait.head.any() and np.array_equal(portrait.head, likeness.head)
    damaged.files.likeness.write_bytes(b"PK")
    assert read_portrait(damaged) is None and read_portrait(sound.without_likeness()) is None
