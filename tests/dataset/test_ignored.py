import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bids_sift.dataset.ignored import Ignored, read_ignored
from bids_sift.dataset.notes import Notes
from tests.dataset.test_discovery import touch

PATHS = [
    f"sub-{person}/{folder}/sub-{person}_{ending}"
    for person in ("01", "02", "1x")
    for folder in ("anat", "ses-1/anat", "ses-1/func")
    for ending in ("T1w.nii.gz", "acq-bad_T1w.nii", "run-[1] #!_bold.nii")
]


@pytest.mark.skipif(not shutil.which("git"), reason="git is the reference")
@pytest.mark.parametrize(
    "patterns",
    [
        *(
            [
                "*acq-bad*",
                "sub-02",
                "sub-02/",
                "/anat",
                "anat/",
                "*.nii/",
                "sub-*/anat",
                "**/func/**",
                "sub-01/**/*.gz",
                "**/ses-1/**/*w.nii",
            ]
        ),
        *(
            [
                "sub-0[2-9]",
                "sub-[!0]*",
                "sub-?x/*",
                "*\\[1\\]*",
                "*#!*",
                "#*",
                "*.gz  ",
                "*ACQ-BAD*",
                "**",
                "*-**1/anat",
                "/*/*/*.gz",
                "[",
            ]
        ),
        "sub-0[[:digit:]]",
        "*.gz\t",
        "*.nii\n!sub-01",
        "anat/\n!*.gz",
        "*.nii*\n!*T1w*",
        "sub-01\n!sub-01/anat/*",
        "sub-01/**\n!sub-01/anat\n!*.gz",
        "*\n!*/\n!*.gz",
    ],
)
def test_patterns_mean_what_they_mean_to_git(tmp_path, patterns):
    (tmp_path / ".gitignore").write_text(patterns + "\n")
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    command = ["git", "-c", "core.ignoreCase=true", "-c", "core.excludesFile=", "check-ignore", "--stdin"]
    done = subprocess.run(command, input="\n".join(PATHS), cwd=tmp_path, capture_output=True, text=True)
    ignored = Ignored(patterns.split("\n"))
    assert [path for path in PATHS if path in ignored] == done.stdout.splitlines()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / ".bidsignore").write_bytes("sub-02/\r\n# données\r\n\r\n[z-a]\r\n".encode(encoding))
    ignored = read_ignored(tmp_path, notes := Notes())
    assert "sub-02/anat/a.nii" in ignored and "sub-01/anat/a.nii" not in ignored
    assert notes.sentences() == ["Patterns in .bidsignore were not understood: [z-a]."]


def test_a_dangling_file_is_noted(tmp_path):
    (tmp_path / ".bidsignore").symlink_to("gone")
    assert "sub-01/a.nii" not in read_ignored(tmp_path, notes := Notes()) and "cannot be read" in notes.sentences()[0]


def test_the_validator_ignores_the_same_files(tmp_path):
    """Each set of patterns has a participant to itself. The validator complains of every file that it looks at."""
    cases = [
        *("@", "@/", "/@/anat", "@/*", "@/**", "@/**/", "@/*/", "@/**/func/**", "@/**.txt", "@/***", "./@", "@\\anat"),
        *("@_A*", "@_[!a]*", "@_[^a]*", "@_[A-B]*", "@_[[:alpha:]].*", "@_[z-a]*", "@_{a,b}*", "@_?.txt", "@_a.txt/"),
        *("@_a.txt  ", "@_a.txt\t", " @_a.txt", "@_a.txt\r", "@_a.txt\\", "#@", "**/@/anat", "@//anat", "@_[a"),
        *("@_*\n!@_a*", "@\n!@_a*", "@_*\n!@", "@/**\n!@/anat\n!@_a*", "@/*\n!@/anat", "@/anat/\n!@/**/*.txt"),
    ]
    patterns = "\n".join(case.replace("@", f"sub-{n:02}") for n, case in enumerate(cases))
    places = ("{0}/{0}_a.txt", "{0}/anat/{0}_a.txt", "{0}/anat/{0}_b.txt", "{0}/ses-1/func/{0}_1.txt")
    paths = [place.format(f"sub-{n:02}") for n in range(len(cases)) for place in places]
    touch(tmp_path, *paths)
    (tmp_path / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    (tmp_path / ".bidsignore").write_text(patterns)
    command = [Path(sys.executable).with_name("bids-validator-deno"), tmp_path, "--format", "json"]
    issues = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)["issues"]["issues"]
    seen = {issue.get("location", "")[1:] for issue in issues if issue["code"] == "EMPTY_FILE"}
    ignored = read_ignored(tmp_path, Notes())
    assert seen == {path for path in paths if path not in ignored} and 40 < len(seen) < len(paths) - 40
