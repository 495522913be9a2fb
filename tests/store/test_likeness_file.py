import numpy as np

from benchmarks.stored import cohort_in
from tests.support import finished


def test_it_reads_what_the_likeness_holds_and_survives_damage(tmp_path):
    finished(tmp_path, ("02", "03"))
    sound, damaged = cohort_in(tmp_path).stored_scans
    portrait, likeness = sound.portrait(), sound.likeness()
    np.testing.assert_array_equal(portrait.vector, likeness.vector)
    assert portrait.head.any() and np.array_equal(portrait.head, likeness.head)
    damaged.files.likeness.write_bytes(b"PK")
    assert damaged.portrait() is None and sound.without_likeness().portrait() is None
