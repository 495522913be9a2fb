"""Real brains shrunk to a newborn's size, whose few keypoints can agree by chance."""

import pytest

from tests.cli.cohorts import run

SMALLEST = 0.6  # of adult size


@pytest.mark.parametrize("scale", [SMALLEST, 0.66])
def test_small_strangers_are_not_merged(mishaps, tmp_path, scale):
    mishaps.newborn_sized_strangers(tmp_path / "bids", scale=scale)
    tables = run(tmp_path / "bids", tmp_path / "out", "--checks", "identity")
    assert not tables["cases"] and [row["predicted"] for row in tables["pairs"]] == ["unrelated"] * 15


def test_small_rescans_are_confirmed_and_nobody_is_a_mirror_image(mishaps, tmp_path):
    mishaps.newborn_sized_rescans(tmp_path / "bids", scale=SMALLEST)
    tables = run(tmp_path / "bids", tmp_path / "out", "--checks", "identity")
    assert not tables["cases"] and [row["identity"] for row in tables["scans"]] == ["confirmed"] * 6
    assert {(row["labelled"], row["predicted"]) for row in tables["pairs"]} == {("SM", "same"), ("UR", "unrelated")}
