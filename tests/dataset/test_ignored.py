import shutil
import subprocess

import pytest

from bids_sift.dataset.ignored import Ignored, read_ignored
from bids_sift.dataset.notes import Notes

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
