import re
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from bids_sift import __version__

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
WANTED = [*map(Requirement, PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dwi"])]
LINUX = {"sys_platform": "linux", "platform_machine": "x86_64"}


def wanted_on(platform):
    return [wanted for wanted in WANTED if not wanted.marker or wanted.marker.evaluate(platform)]


def test_lock_pins_what_the_package_asks_for():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    for wanted in wanted_on(LINUX):
        version = pins.get(canonicalize_name(wanted.name))
        assert version and version in wanted.specifier, f"{wanted}: make the lock again, as its header says"


@pytest.mark.parametrize(
    ("platform", "name", "refused", "allowed"),
    [
        (LINUX, "nipype", "1.9.0", "1.9.1"),
        (LINUX, "isal", "1.8.0", "1.9.0"),
        (LINUX, "bidsschematools", "1.1.6", "1.2.0"),
        (LINUX, "pybids", "0.18.0", "0.18.1"),
        (LINUX | {"sys_platform": "darwin"}, "numba", "0.63.0", "0.62.1"),
        ({"sys_platform": "darwin", "platform_machine": "arm64"}, "numba", "0.59.0", "0.63.0"),
    ],
)
def test_releases_that_do_not_run_or_install_are_refused(platform, name, refused, allowed):
    limits = [wanted.specifier for wanted in wanted_on(platform) if wanted.name == name]
    assert [all(version in limit for limit in limits) for version in (refused, allowed)] == [False, True]


def test_the_citation_and_the_images_name_this_release():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == __version__
    for name in ("singularity.def", "docs/clusters.md"):
        assert set(re.findall(r"bids_sift[:_](\d+\.\d+\.\d+)", (ROOT / name).read_text("utf-8"))) == {__version__}
