"""Repairs in real repositories of git-annex and DataLad."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.repair.judges import at, build, move, read, snapshot, validator_errors
from tests.support import run

T1W, T2W = "anat/T1w.nii.gz", "anat/T2w.nii.gz"
FILES = {at("01/1", T1W): None, at("02", T1W): None, at("02", T2W): None, at("02", "anat/T1w.json"): {"A": 1}}
FILES |= {"participants.tsv": "participant_id\nsub-01\nsub-02\n"}


@pytest.fixture
def shell(tmp_path):
    """Runs a command of git or DataLad with a configuration of its own, and returns what it prints."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if not all(shutil.which(program, path=path) for program in ("git", "git-annex", "datalad")):
        pytest.skip("needs git-annex and datalad")
    (tmp_path / ".gitconfig").write_text("[user]\nname = Test\nemail = test@example.org\n")

    def call(folder, command):
        environment = os.environ | {"PATH": path, "HOME": str(tmp_path)}
        done = subprocess.run(shlex.split(command), cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return call


def annexed(shell, folder):
    for command in ("git init -q", "git annex init -q", "git annex add -q .", "git commit -qm first"):
        shell(folder, command)


def outside_git(root):
    return {path: own for path, own in snapshot(root).items() if ".git" not in path.split("/")}


def inside_git(root):
    return {path: own for path, own in snapshot(root).items() if ".git" in path.split("/")}


def test_links_resolve_fetched_or_not_and_an_undo_works_after_a_save(tmp_path, shell, capsys):
    annexed(shell, build(tmp_path / "origin", FILES))
    shell(tmp_path, "git clone -q origin bids")
    root = tmp_path / "bids"
    assert move(root, ("sub-02", "sub-01/ses-2")) == 65 and "datalad get" in capsys.readouterr().err
    shell(root, f"git annex get -q participants.tsv {at('02', T1W)} {at('02', 'anat/T1w.json')}")
    before, repository = outside_git(root), inside_git(root)

    assert move(root, ("sub-02", "sub-01/ses-2")) == 0
    assert inside_git(root) == repository
    assert (root / at("01/2", T1W)).read_text() == at("02", T1W) and read(root, at("01/2", "anat/T1w.json")) == {"A": 1}
    assert (root / at("01/2", T2W)).is_symlink() and not (root / at("01/2", T2W)).exists()
    shell(root, capsys.readouterr().out.partition("To record it: ")[2].splitlines()[0])
    assert not shell(root, "git status --porcelain")
    shell(root, f"git annex get -q {at('01/2', T2W)}")
    assert (root / at("01/2", T2W)).read_text() == at("02", T2W)

    assert run("repair", root, "--undo") == 0
    assert outside_git(root) == before


def test_a_move_between_subdatasets_carries_the_content_or_is_refused(tmp_path, shell, capsys):
    root = build(tmp_path / "bids", FILES)
    for name in ("sub-01", "sub-02"):
        annexed(shell, root / name)
    shell(root, "git init -q")
    shell(root, "git submodule add -q ./sub-01")
    shell(root, "git submodule add -q ./sub-02")
    before, repositories, errors = outside_git(root), inside_git(root), validator_errors(root)

    assert move(root, ("sub-02", "sub-01")) == 0
    said = capsys.readouterr().out
    assert inside_git(root) == repositories and "crosses repositories" in said
    assert not (root / at("01/2", T1W)).is_symlink() and (root / at("01/2", T1W)).read_text() == at("02", T1W)
    assert not validator_errors(root) - errors
    shell(root, said.partition("To record it: ")[2].splitlines()[0])
    assert not shell(root, "git status --porcelain") and (root / at("01/2", T1W)).is_symlink()
    assert run("repair", root, "--undo") == 0
    assert outside_git(root) == before

    shell(root / "sub-02", "git add .")
    shell(root / "sub-02", f"git annex drop -q --force {at('02', T2W)[7:]}")
    assert move(root, ("sub-02", "sub-01")) == 65 and f"datalad get {at('02', T2W)}" in capsys.readouterr().err
    assert outside_git(root) == before


def test_a_pointer_moves_within_its_repository_only(tmp_path, capsys):
    files = {at("01", T1W): "/annex/objects/MD5E-s1--0.nii.gz\n", "sub-02/.git/HEAD": "", at("02", T2W): None}
    root = build(tmp_path / "bids", files | {".gitmodules": "[submodule]\n\tpath = sub-04\n"})
    assert move(root, ("sub-01", "sub-02")) == 65 and "content is not here" in capsys.readouterr().err
    assert move(root, ("sub-01", "sub-04")) == 65 and "not installed" in capsys.readouterr().err
    assert move(root, ("sub-01", "sub-03")) == 0 and (root / at("03", T1W)).read_text() == files[at("01", T1W)]
