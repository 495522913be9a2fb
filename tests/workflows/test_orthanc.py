"""The recipe in workflows/orthanc, against a real Orthanc. ``.ci/run`` unpacks one and names it in ORTHANC."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from tests.support import run_here

OWN_NETWORK = ("unshare", "--map-root-user", "--net")


@pytest.fixture
def orthanc():
    if not (program := os.environ.get("ORTHANC") or shutil.which("Orthanc")):
        (pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip)("needs Orthanc")
    if not shutil.which("unshare") or subprocess.run([*OWN_NETWORK, "true"]).returncode:
        pytest.skip("needs a network namespace, to keep Orthanc to loopback")
    return program


def _zipped(archive, target, wanted):
    with tarfile.open(archive) as source, zipfile.ZipFile(target, "w") as packed:
        for member in source:
            if member.name.endswith(".dcm") and any(word in member.name for word in wanted):
                packed.writestr(member.name, source.extractfile(member).read())
    return target


def test_a_stable_study_gets_its_answer_and_cron_catches_up(data, orthanc, tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "study out"
    for person in ("b", "c"):
        shutil.copytree(
            data / f"diffusion/sub-{person}", bids / f"sub-{person}", ignore=shutil.ignore_patterns("*straight*")
        )
    shutil.copy(data / "diffusion/dataset_description.json", bids)
    assert run_here(bids, out, "participant") == 0
    archives = [
        _zipped(data / "dicom/canon.tar.xz", tmp_path / "canon.zip", ["/9000_"]),
        _zipped(data / "dicom/siemens.tar.xz", tmp_path / "siemens.zip", ["/5_", "/9_", "/99_"]),
    ]
    (server := tmp_path / "server").mkdir()
    command = [*OWN_NETWORK, sys.executable, Path(__file__).with_name("orthanc_session.py"), orthanc, server, out]
    stored = json.loads(subprocess.run([*command, *archives], stdout=subprocess.PIPE, check=True).stdout)
    known, new = stored["by_hook"]["cd200917a"], stored["by_hook"]["12343@hucheng"]
    assert (known["BidsSiftAnswer"], new["BidsSiftAnswer"]) == ("other", "new")
    assert known["BidsSiftSentence"] == "Filed as sub-cd200917a, but this is sub-b (1 scan agrees)."
    assert json.loads(known["BidsSiftDetails"])[0]["participant_id"] == "sub-b"
    assert (server / f"{known['ID']}.html").is_file()
    assert len(stored["by_cron"]) == 1 and stored["after"] == stored["by_hook"]
