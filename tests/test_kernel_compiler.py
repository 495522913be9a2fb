"""Bare kernels give what plain ones do, whoever calls them, and also where numba has changed."""

import sys

import numba
import numpy as np
import pytest

from bids_sift import cache, kernel_compiler
from bids_sift.keypoints.lanes import flattened

VALUES = np.arange(24.0).reshape(2, 3, 4)


@pytest.fixture(autouse=True)
def nothing_stored(monkeypatch):
    monkeypatch.setattr(cache, "_kernel_folders", lambda: (None, None))


def two_kernels():
    @cache.bare_kernel
    def inner(values):
        total = 0.0
        for value in values:
            total += value
        return total

    return inner, cache.bare_kernel(lambda values: inner(flattened(values)[1:]) * 2)


def test_a_kernel_serves_python_other_kernels_and_a_users_own_functions():
    inner, outer = two_kernels()
    assert outer(VALUES) == 2 * VALUES.sum() and not inner.signatures
    assert isinstance(outer.overloads[outer.signatures[0]].library, kernel_compiler._Outer)  # not the usual way
    assert inner(VALUES.ravel()) == VALUES.sum()
    assert numba.njit(lambda count: inner(np.ones(count)) + outer(np.ones((count, 2))))(5) == 23


def test_arrays_are_neither_made_nor_held():
    before = sys.getrefcount(VALUES)
    two_kernels()[1](VALUES)
    assert sys.getrefcount(VALUES) == before
    with pytest.raises(Exception, match="NRT"):
        cache.bare_kernel(lambda count: np.ones(count)[0])(3)
    assert cache.kernel(lambda count: np.ones(count))(3).tolist() == [1, 1, 1]


def test_an_array_with_gaps_is_not_flattened():
    with pytest.raises(numba.TypingError):
        two_kernels()[1](VALUES[:, ::2])


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setitem(sys.modules, "bids_sift.kernel_compiler", None),
        lambda patch: patch.setattr(kernel_compiler._Outer, "_optimize_final_module", lambda self: self.renamed),
        lambda patch: patch.setattr(kernel_compiler._Inner, "_finalize_specific", lambda self, added: None),
    ],
    ids=["importing", "optimising", "linking"],
)
def test_kernels_are_compiled_in_the_usual_way_if_numba_has_changed(change, monkeypatch):
    change(monkeypatch)
    assert two_kernels()[1](VALUES) == 2 * VALUES.sum()
