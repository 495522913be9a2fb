"""Every name that the manual promises exists, and explains itself."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import bids_sift

LISTED = re.findall(r"(?m)^\| `(bids_sift\.[\w.]+)` \|", (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8"))


def test_the_page_lists_every_function_that_the_package_exports():
    assert {f"bids_sift.{name}" for name in bids_sift.__all__ if name[0].islower()} <= set(LISTED)


@pytest.mark.parametrize("name", LISTED)
def test_a_listed_name_explains_its_parameters_its_result_and_its_errors(name):
    value = pkgutil.resolve_name(name)
    text = inspect.getdoc(value)
    assert text
    if inspect.isfunction(value):
        assert all(f"\n{section}\n---" in text for section in ("Parameters", "Returns", "Raises"))
    if callable(value) and value is not bids_sift.errors.BidsSiftError:
        assert [word for word in inspect.signature(value).parameters if not re.search(rf"\b{word}\b", text)] == []
