"""Small datasets for the tests of repairs, and judges of the outcome that share no code with the program."""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import run

JOURNAL = "code/bids_sift"


def build(root, files):
    """``files`` maps paths to text, bytes, JSON or None. None is a file that holds its own path."""
    for path, content in {"dataset_description.json": {"Name": "test", "BIDSVersion": "1.10.0"}, **files}.items():
        content = path if content is None else content
        content = json.dumps(content, indent=2) if isinstance(content, dict) else content
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(content if isinstance(content, bytes) else content.encode())
    return root


def at(ids, ending):
    """``at("01/2", "anat/T1w.nii.gz")`` is that file of sub-01's ses-2."""
    folders = [f"{key}-{label}" for key, label in zip(("sub", "ses"), ids.split("/"), strict=False)]
    *datatype, file = ending.split("/")
    return "/".join([*folders, *datatype, "_".join([*folders, file])])


def snapshot(root, leave_out=(JOURNAL,)):
    """Every file's bytes and mode, every link's target, and every folder."""
    found = {}
    for path in root.rglob("*"):
        name = path.relative_to(root).as_posix()
        if name != "code" and not name.startswith(leave_out):
            link = path.readlink() if path.is_symlink() else None
            found[name] = link or (None if path.is_dir() else (path.read_bytes(), path.stat().st_mode))
    return found


def moves_table(root, *rows):
    table = root.parent / "moves.tsv"
    table.write_text("".join(f"{old}\t{new}\n" for old, new in [("old_path", "new_path"), *rows]), "utf-8")
    return table


def move(root, *rows):
    """Apply these rows, and return the exit code."""
    return run("repair", root, "--moves", moves_table(root, *rows), "--apply")


def last_journal(root):
    return json.loads(max(root.glob(f"{JOURNAL}/repair-????.json")).read_bytes())


def read(root, path):
    return json.loads((root / path).read_bytes())


def _parts(path):
    *entities, suffix = path.name.partition(".")[0].split("_")
    return {tuple(entity.partition("-")[::2]) for entity in entities}, suffix


def _nearest(root, path, suffix, extension):
    entities = _parts(path)[0]
    for folder in path.parents:
        fits = [p for p in folder.glob(f"*{suffix}{extension}") if _parts(p)[1] == suffix and _parts(p)[0] <= entities]
        if fits or folder == root:
            return max(fits, key=lambda p: len(p.name)).read_bytes() if fits else None


def facts(root):
    """By path of each data file: its sidecar as pybids reads it, and the gradients, events and so on that apply."""
    from bids import BIDSLayout

    layout, found = BIDSLayout(root, validate=False), {}
    for file in layout.get():
        path = Path(file.path)
        name = path.relative_to(root).as_posix()
        if name.startswith("sub-") and name.endswith((".nii", ".nii.gz", ".fif", ".vhdr", "_beh.tsv", ".tsv.gz")):
            kinds = [(_parts(path)[1], ".bval"), (_parts(path)[1], ".bvec"), ("events", ".tsv"), ("channels", ".tsv")]
            near = [] if name.endswith(".tsv.gz") else [_nearest(root, path, *kind) for kind in kinds]
            found[name] = dict(file.get_metadata()), near
    return found


def assert_same_facts(before, root, but=("IntendedFor", "AssociatedEmptyRoom", "DigitizedHeadPoints"), moves=None):
    """After ``moves``, by default the last repair, with the references ``but`` left to other checks."""
    moves, after = moves or last_journal(root)["Moves"], facts(root)
    kept = {moves.get(old, old): own for old, own in before.items() if not moves.get(old, "").startswith("sourcedata")}
    assert after.keys() == kept.keys()
    for path, (sidecar, near) in kept.items():
        was, now = ({k: v for k, v in members.items() if k not in but} for members in (sidecar, after[path][0]))
        assert (now, after[path][1]) == (was, near), path


def validator_errors(root):
    """How often the BIDS validator reports each error."""
    program = shutil.which("bids-validator-deno", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if program is None:
        pytest.skip("needs bids-validator-deno")
    command = [program, root, "--json", "--ignoreNiftiHeaders"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"})
    issues = json.loads(done.stdout)["issues"]["issues"]
    return Counter((issue["code"], issue.get("subCode")) for issue in issues if issue["severity"] == "error")


@contextmanager
def repaired(root, files, *rows, judged=True, but=("IntendedFor",)):
    """The dataset after the rows. A preview must change nothing, and an undo must restore all."""
    build(root, files)
    before, known = snapshot(root), facts(root) if judged else None
    assert run("repair", root, "--moves", moves_table(root, *rows)) == 0
    assert snapshot(root, ()) == before and not (root / "code").exists()
    assert move(root, *rows) == 0
    if judged:
        assert_same_facts(known, root, but)
    yield
    assert run("repair", root, "--undo") == 0
    assert snapshot(root) == before
