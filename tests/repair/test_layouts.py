"""Seeded random moves on the layouts of public datasets, judged by pybids and the BIDS validator."""

import csv
import json
import os
import posixpath
import random
import re
import tarfile

import pytest

from tests.repair.judges import assert_same_facts, facts, last_journal, move, snapshot, validator_errors
from tests.support import run

LAYOUTS = ("synthetic", "ds009", "ds000117", "ds000247", "pet002", "pheno004")
SEEDS = range(int(os.environ.get("BIDS_SIFT_REPAIR_SEEDS", "1")))
KINDS = ("file", "session", "swap", "aside", "run", "merge", "rename")
MOST_PARTICIPANTS = 4  # pybids takes a second for each of some


def unpacked(data, name, folder):
    with tarfile.open(data / "layouts.tar.xz") as archive:
        members = [member for member in archive if name in member.name.split("/")[:2]]
        ids = sorted({found for member in members for found in re.findall(r"/sub-(\d+)", member.name)})
        unwanted = tuple(f"/sub-{label}" for label in ids[MOST_PARTICIPANTS:])
        archive.extractall(folder, [m for m in members if not any(n in m.name for n in unwanted)], filter="data")
    return folder / name


def draw_rows(root, kind, draw, fresh):
    """Rows that collide with nothing. ``fresh`` is a number that no label has."""
    people = sorted(path.name for path in root.glob("sub-*") if any(path.rglob("*.nii*")))
    a, b = draw.sample(people, 2) if len(people) > 1 else (people[0], f"sub-{fresh}")
    homes = {n: sorted(p.relative_to(root).as_posix() for p in root.glob(f"{n}/ses-*")) or [n] for n in (a, b)}
    image = draw.choice(sorted((root / a).rglob("*.nii*"))).relative_to(root).as_posix()
    in_sessions, source, target = "/ses-" in image, draw.choice(homes[a]), draw.choice(homes[b])

    def numbered(home):
        datatype, name = image.split("/")[-2:]
        rest = re.sub(r"^sub-[^_]+_(ses-[^_]+_)?|run-\d+_", "", name)
        rest = re.sub(r"(echo-\d+_)?[^_]+$", lambda end: f"run-{fresh}_{end[0]}", rest, count=1)
        return f"{home}/{datatype}/{home.replace('/', '_')}_{rest}"

    if kind == "swap" and (root / b).exists():
        return [(source, target), (target, source)]
    if kind == "aside":
        return [(image, f"sourcedata/aside{fresh}/")]
    if kind == "rename" or not (root / b).exists():
        return [(a, f"sub-{fresh}")]
    if kind == "run" or not in_sessions:
        return [(image, numbered(target))]
    if kind == "merge":
        return [(home, f"{b}/ses-{fresh}x{number}") for number, home in enumerate(homes[a])]
    return [(image if kind == "file" else source, f"{b}/ses-{fresh}")]


def listed(root):
    """What the ``*_scans.tsv`` say, by the path of each file."""
    rows = {}
    for table in root.glob("sub-*/**/*_scans.tsv"):
        for row in csv.DictReader(table.read_text("utf-8-sig").splitlines(), delimiter="\t"):
            path = (table.parent / row.pop("filename")).relative_to(root).as_posix()
            rows[path.partition(".ds")[0]] = {
                key: value for key, value in row.items() if value not in ("n/a", "", None)
            }
    return rows


def links(root):
    """Each reference that leads to a file, as the holder's path, the key and the target; and how many do not."""
    found, dangling = set(), 0
    for path in root.glob("sub-*/**/*.json"):
        holder = path.relative_to(root).as_posix()
        for key, value in json.loads(path.read_bytes()).items():
            for text in value if isinstance(value, list) else [value]:
                if key in ("IntendedFor", "AssociatedEmptyRoom", "DigitizedHeadPoints") and isinstance(text, str):
                    bases = ("", holder.partition("/")[0], posixpath.dirname(holder))
                    targets = (posixpath.join(base, text.removeprefix("bids::")) for base in bases)
                    target = next((target for target in targets if (root / target.lstrip("/")).is_file()), None)
                    found |= {(holder, key, target)} if target else set()
                    dangling += not target
    return found, dangling


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", LAYOUTS)
def test_random_moves_lose_no_fact_add_no_error_and_can_be_undone(data, tmp_path, name, seed):
    root, draw = unpacked(data, name, tmp_path), random.Random(f"{name}{seed}")
    start, errors, known, rows, (linked, dangling) = (
        snapshot(root),
        validator_errors(root),
        facts(root),
        listed(root),
        links(root),
    )
    ends = {path: path for path in (*start, *rows)}
    for number, kind in enumerate(draw.sample(KINDS, len(KINDS))):
        assert move(root, *draw_rows(root, kind, draw, 90 + number)) == 0, kind
        moves = last_journal(root)["Moves"]
        moves |= {old.partition(".ds")[0]: new.partition(".ds")[0] for old, new in moves.items()}
        ends = {first: moves.get(path, path) for first, path in ends.items()}

    assert_same_facts(known, root, moves=ends)
    assert not validator_errors(root) - errors
    assert listed(root) == {ends[path]: row for path, row in rows.items() if ends[path].startswith("sub-")}
    assert all((root / ends[path]).read_bytes() == start[path][0] for path in start if ".nii" in path)
    now, now_dangling = links(root)
    assert now_dangling <= dangling
    assert all(key != "IntendedFor" or holder.split("/")[0] == target.split("/")[0] for holder, key, target in now)
    assert {(key, target) for _, key, target in now} <= {(key, ends[target]) for _, key, target in linked}
    for holder, key, target in linked:
        if key != "IntendedFor" and ends[holder].startswith("sub-") and (root / ends[holder]).exists():
            assert (ends[holder], key, ends[target]) in now

    for _ in KINDS:
        assert run("repair", root, "--undo") == 0
    assert snapshot(root) == start
