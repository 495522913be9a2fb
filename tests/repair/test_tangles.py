"""Seeded datasets with sidecars, gradients and events at every level that BIDS allows, and random moves in them."""

import json
import os
import random
from collections import Counter
from itertools import chain

import pytest

from tests.repair.judges import at, build, last_journal, move, snapshot
from tests.support import run

SEEDS = range(40 * int(os.environ.get("BIDS_SIFT_REPAIR_SEEDS", "1")))
RUNS = {
    "anat": (["T1w"], ["run-1_T1w", "run-2_T1w"], ["acq-a_T1w"]),
    "dwi": (["dwi"], ["dir-AP_dwi", "dir-PA_dwi"], []),
    "func": (["task-x_bold"], ["task-x_run-1_bold", "task-x_run-2_bold"], ["task-x_echo-1_bold", "task-x_echo-2_bold"]),
}


def parts(path):
    *entities, ending = path.rpartition("/")[2].split("_")
    return set(entities), ending


def applying(files, path, ending):
    """By folder from the top, the files with this ending that apply."""
    folders = ["/".join(path.split("/")[:depth]) for depth in range(path.count("/") + 1)]
    fits = [file for file in files if parts(file)[1] == ending and parts(file)[0] <= parts(path)[0]]
    return [sorted((file for file in fits if file.rpartition("/")[0] == folder), key=len) for folder in folders]


def endings(image):
    suffix = parts(image)[1].partition(".")[0]
    return [f"{suffix}.json", *{"dwi": ["dwi.bvec"], "bold": ["events.tsv"]}.get(suffix, [])]


def tangle(draw):
    homes = [f"{name}/{label}" for name in "ABC" for label in draw.sample("123", draw.randint(1, 2))]
    images = [at(home, f"{kind}/{run}.nii.gz") for home in homes for kind in RUNS for run in draw.choice(RUNS[kind])]
    files = dict.fromkeys(images)
    for image in images * 2:
        ending, depth = draw.choice(endings(image)), draw.choice([0, 1, 2, 3, 3])
        folders = image.split("/")[:depth]
        entities = [e for e in image.rpartition("/")[2].split("_")[:-1] if "echo" not in e or "json" in ending]
        kept = [e for e in entities if e in folders or "task" in e or ("sub" not in e and draw.random() < 0.2 * depth)]
        kept = [e for e in entities if (e in kept and (depth != 1 or "ses" not in e)) or (not depth and e == "ses-3")]
        path = "/".join([*folders, "_".join([*kept, ending])])
        if all(len(own) < 2 for other in images for own in applying([*files, path], other, ending)):
            keys = draw.sample("PQRS", draw.randint(1, 2))
            files[path] = {key: draw.randint(1, 3) for key in keys} if "json" in ending else None
    for home in homes:
        listed = [image.split("/", 2)[2] for image in images if image.startswith(at(home, "")[:11])]
        files[at(home, "scans.tsv")] = f"filename\t{draw.choice('uv')}\n" + "".join(f"{n}\t{home}{n}\n" for n in listed)
    return files, images


def draw_rows(images, draw):
    image, home = draw.choice(images), f"sub-{draw.choice('ABCD')}/ses-{draw.choice('1234')}"
    own, other = image[:11], draw.choice(images)[:11]
    name = image.rpartition("/")[2][12:]
    name = draw.choice([name, name.replace("_bold", "_run-3_bold"), name.replace("_", "_acq-b_", "task" in name)])
    file = f"{home}/{image.split('/')[2]}/{home.replace('/', '_')}_{name}"
    merge = [
        (folder, f"{other[:5]}/ses-9{folder[-1]}") for folder in sorted({i[:11] for i in images if i[:5] == own[:5]})
    ]
    choices = [[(image, file)]] * 3 + [[(own, home)], [(own, other), (other, own)], merge, [(own[:5], other[:5])]]
    return draw.choice([*choices, [(image, "sourcedata")], [(own, "sourcedata")]])


def judged(root):
    """The facts of each image, with checks that no two files compete and that no sidecar is left without data."""
    files = [path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()]
    files, facts, used = [file for file in files if not file.startswith(("code", "sourcedata"))], {}, set()
    for image in (file for file in files if file.endswith(".nii.gz")):
        sidecars, *others = levels = [applying(files, image, ending) for ending in endings(image)]
        assert all(len(own) < 2 for kind in levels for own in kind), image
        used.update(chain(*sidecars))
        merged = {k: v for file in chain(*sidecars) for k, v in json.loads((root / file).read_bytes()).items()}
        facts[(root / image).read_text()] = (
            merged,
            [[(root / f).read_text() for f in [*chain(*own)][-1:]] for own in others],
        )
    assert used == {file for file in files if file.endswith(".json")} - {"dataset_description.json"}
    for table in root.glob("sub-*/*/*_scans.tsv"):
        for name, *cells in (line.split("\t") for line in table.read_text().splitlines()[1:]):
            facts[(table.parent / name).read_text()] += ({*cells} - {"n/a"},)
    return facts


def test_no_move_changes_what_applies_to_any_image(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    outcomes = Counter()
    for seed in SEEDS:
        files, images = tangle(draw := random.Random(seed))
        root, rows = build(tmp_path / str(seed) / "bids", files), draw_rows(images, draw)
        before, facts = snapshot(root), judged(root)
        if code := move(root, *rows):
            message = capsys.readouterr().err
            assert any(cause in message for cause in ("collides", "nothing would", "no valid name")), (seed, message)
        else:
            aside = [old for old, new in last_journal(root)["Moves"].items() if new.startswith("sourcedata")]
            try:
                assert judged(root) == {image: own for image, own in facts.items() if image not in aside}
            except AssertionError as error:
                pytest.fail(f"seed {seed}, {rows}: {error}")
            assert run("repair", root, "--undo") == 0
        assert snapshot(root) == before, seed
        outcomes[code] += 1
    assert outcomes[0] > len(SEEDS) / 2
