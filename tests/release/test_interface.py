"""Programs written against an earlier release keep working."""

import json
import operator
from importlib import import_module
from pathlib import Path

import pytest
from bids_sift.moved import MOVED

from tests.release.make_pins import flags, parameters

PINNED = {
    path.name.split("-")[0]: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*-interface.json"))
}


def pinned(section):
    return [(release, key) for release, pins in PINNED.items() for key in pins[section]]


def takes_old_arguments(old, new):
    """Old parameters keep their names, and positional ones their places. Nothing more is required."""
    kinds = {name: kind for name, kind, _ in new}
    for place, (name, kind, _) in enumerate(old):
        if kind == "KEYWORD_ONLY":
            if kinds.get(name) not in ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"):
                return False
        elif kinds.get(name) != kind or (kind != "VAR_KEYWORD" and new[place][0] != name):
            return False
    return {name for name, _, required in new if required} <= {name for name, _, required in old if required}


@pytest.mark.parametrize(("release", "module"), pinned("names"))
def test_every_name_imports_from_its_old_place_and_takes_its_old_arguments(release, module):
    for name, old in PINNED[release]["names"][module].items():
        value = operator.attrgetter(name)(import_module(module))
        assert old is None or takes_old_arguments(old, parameters(value)), f"{module}.{name}"


def test_the_check_of_arguments_notices_breaks():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", True], ["b", "POSITIONAL_OR_KEYWORD", False]
    assert takes_old_arguments([a], [a, b])
    for broken in ([a], [b, a], [a, [*b[:2], True]], [a, ["b", "KEYWORD_ONLY", False]]):
        assert not takes_old_arguments([a, b], broken)


def test_an_old_name_gives_the_very_module():
    from bids_sift.dataset import images

    assert images is import_module("bids_sift.scans.images")
    for old, new in MOVED.items():
        assert import_module(f"bids_sift.{old}").__spec__.name == f"bids_sift.{new}"


@pytest.mark.parametrize(("release", "command"), pinned("flags"))
def test_every_flag_takes_its_old_values(release, command):
    now = flags()[command]
    for flag, (count, choices) in PINNED[release]["flags"][command].items():
        assert now[flag][0] == count and set(choices) <= set(now[flag][1]), flag
