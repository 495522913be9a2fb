"""``export``: what a pack holds, that it matches as its output folder does, and packs that cannot be trusted."""

import json
import os
import re
import shutil
import zipfile
from dataclasses import fields

import numpy as np
import pytest

from bids_sift.errors import BadDataError
from bids_sift.inference.cohort import Scan
from bids_sift.store import packs
from bids_sift.store.origins import is_pack
from tests.support import finished, made_once, run, run_here, scan_path, sidecar_path, table


@pytest.fixture(scope="module")
def exported():
    """Two studies that share a person: ``theirs`` has two later visits of the one whom ``ours`` saw first."""

    def make(folder):
        for name, participants, sessions in (("theirs", ["01", "02"], "1"), ("ours", ["01", "03"], "23")):
            for root in finished(folder / name, participants):
                for session in sessions:
                    shutil.rmtree(root / f"sub-01/ses-{session}")
        assert run("export", folder / "theirs/out", folder / "pack", "--key", folder / "key.tsv") == 0

    return made_once("packs", make)


@pytest.fixture
def pack(exported, tmp_path):
    return shutil.copytree(exported / "pack", tmp_path / "pack")


def pooled(exported, folder, other):
    ours = shutil.copytree(exported / "ours", folder)
    code = run_here(ours / "bids", ours / "out", "group", "--checks", "identity", "--pool", f"them={other}")
    return code, ours / "out"


def test_a_pack_finds_what_the_folder_finds_and_answers_with_codes(exported, tmp_path, capsys):
    key, before = table(exported / "key.tsv"), sorted((exported / "pack").rglob("*"))
    names = {f"them:{row['scan_code']}": f"them:{row['scan']}" for row in key}
    found = []
    for name in ("theirs/out", "pack"):
        code, out = pooled(exported, tmp_path / name, exported / name)
        assert code == 0 and [row["kind"] for row in table(out / "group/cases.tsv")] == ["enrolled_twice"]
        pairs = (row for row in table(out / "group/pairs.tsv") if row["predicted"] == "same")
        found.append({(frozenset(names.get(r[s], r[s]) for s in ("scan_a", "scan_b")), r["edge_lead"]) for r in pairs})
    assert found[0] == found[1] and len(found[0]) == 3
    (code,) = {row["code"] for row in key if row["participant_id"] == "sub-01"}
    assert (
        f"them:{code}" in (out / "group/cases.tsv").read_text() and "them:sub-0" not in (out / "group.html").read_text()
    )
    assert sorted((exported / "pack").rglob("*")) == before

    capsys.readouterr()
    assert run("query", exported / "pack", scan_path(exported / "ours/bids", "01"), "--json") == 0
    best = json.loads(capsys.readouterr().out)[0]["matches"][0]
    assert (best["participant_id"], best["predicted"]) == (code, "same")


def test_a_pack_holds_codes_and_arrays_and_nothing_of_the_study(exported, tmp_path):
    study = shutil.copytree(exported / "theirs", tmp_path / "study")
    sidecar = sidecar_path(study / "out", "02")
    private = {"Scanner": "Site X", "AcquisitionTime": "2019-04-05", "Notes": ["Mr Y"], "Derived": "DERIVED\\Z"}
    sidecar.write_text(json.dumps(json.loads(sidecar.read_bytes()) | private))
    assert run("export", study / "out", tmp_path / "pack") == 0
    text = (tmp_path / "pack/pack.json").read_text()
    assert not re.search(r"sub-0|ses-\d|Site X|2019-|Mr Y|\\Z|/|simulated", text)
    for path in (tmp_path / "pack/scans").iterdir():
        assert re.fullmatch(r"sub-[a-z]{10}_ses-[a-z]{4}_run-1_desc-T1w_(keypoints|likeness)\.npz", path.name)
        assert "head" not in np.load(path)
    names = [entry["Scan"] for entry in json.loads(text)["Scans"]]
    (key,) = study.glob("out/pack-keys/*.tsv")
    assert names == sorted(names) and {row["scan_code"] for row in table(key)} == set(names)
    assert not {row["code"] for row in table(key)} & {row["code"] for row in table(exported / "key.tsv")}


def test_each_fact_of_a_scan_is_known_to_be_shared_or_kept_back():
    coded, from_arrays = {"name", "participant", "session", "contrast"}, {"aligned", "anatomy"}
    kept_back = {"scanner", "found_in", "series", "stale", "untried", "channel", "recorded", "plain_name"}
    shared = {field for field, _ in packs._FACTS.values()}
    assert {field.name for field in fields(Scan)} - kept_back == coded | from_arrays | shared


def test_what_a_pack_lacks_bars_the_all_clear_and_an_outdated_folder_is_refused(exported, tmp_path, capsys):
    bids, out = finished(tmp_path / "study", ["04", "05"])
    shutil.rmtree(out / "sub-05")
    assert run("export", out, tmp_path / "pack") == 0 and "sub-05" in capsys.readouterr().err
    code, ours = pooled(exported, tmp_path / "ours", tmp_path / "pack")
    assert code == 0 and [row["path"] for row in table(ours / "group/unchecked.tsv")] == ["them:image-1"]
    assert "No problems found" not in capsys.readouterr().out
    shutil.copy(scan_path(bids, "05"), scan_path(bids, "04"))
    assert run("export", out, tmp_path / "later") == 65 and not (tmp_path / "later").exists()


def test_no_key_gets_into_a_pack_and_nothing_is_overwritten(exported, tmp_path):
    out, new = exported / "theirs/out", tmp_path / "new"
    for arguments in (
        (new, "--key", new / "key.tsv"),
        (new, "--key", exported / "key.tsv"),
        (exported / "pack",),
        (out / "pack",),
    ):
        assert run("export", out, *arguments) == 64
    assert not any(tmp_path.iterdir()) and not (out / "pack-keys").exists()


def test_a_pack_is_no_output_folder(exported, pack):
    before = sorted(pack.rglob("*"))
    assert run_here(exported / "ours/bids", pack, "group") == 64 and sorted(pack.rglob("*")) == before


def test_a_pack_and_its_key_are_as_closed_as_the_outputs(exported, tmp_path):
    out = shutil.copytree(exported / "theirs/out", tmp_path / "out")
    out.chmod(0o750)
    assert run("export", out, tmp_path / "pack", "--key", tmp_path / "key.tsv") == 0
    assert not any(path.stat().st_mode & 0o007 for path in (*tmp_path.glob("key*"), *tmp_path.glob("pack/**/*")))


def signed(pack, change=lambda content: None):
    """Changes the list, and mends every checksum as a forger would."""
    content = json.loads((pack / "pack.json").read_bytes())
    for entry in content["Scans"]:
        files = packs._files(pack, entry["Scan"])
        entry |= {"Keypoints": packs._sha256(files.keypoints), "Likeness": packs._sha256(files.likeness)}
    change(content)
    (pack / "pack.json").write_text(json.dumps(content | {"Checksum": packs._checksum(content)}))


def listing(**changes):
    return lambda pack: signed(pack, lambda content: content["Scans"][0].update(changes))


def first(pack, kind):
    return min(pack.glob(f"scans/*_{kind}.npz"))


def holding(kind, **arrays):
    def forge(pack):
        np.savez_compressed(path := first(pack, kind), **dict(np.load(path)) | arrays)
        signed(pack)

    return forge


def flip_a_byte(pack):
    content = bytearray((path := first(pack, "keypoints")).read_bytes())
    content[5000] ^= 1
    path.write_bytes(content)


def link_elsewhere(pack):
    (path := first(pack, "likeness")).rename(pack.parent / "elsewhere")
    path.symlink_to(pack.parent / "elsewhere")


def pipe(pack):
    (path := first(pack, "likeness")).unlink()
    os.mkfifo(path)


def bomb(pack):
    with zipfile.ZipFile(first(pack, "likeness"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("more.npy", bytes(20_000_000))
    signed(pack)


def edit_list(old, new):
    return lambda pack: (pack / "pack.json").write_text((pack / "pack.json").read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_byte, "does not match its checksum"),
        (edit_list('"Template": false', '"Template": true'), "pack.json does not match its checksum"),
        (edit_list('"FormatVersion": 1', '"FormatVersion": 2'), "upgrade bids_sift"),
        (edit_list("{", "[" * 100_000), "not valid JSON"),
        (lambda pack: (pack / "pack.json").write_text("[]"), "not in the form"),
        (lambda pack: (pack / "pack.json").unlink(), "pack.json is missing"),
        (lambda pack: first(pack, "likeness").unlink(), "is missing"),
        (lambda pack: (pack / "dataset_description.json").write_text("{}"), "not in its list"),
        (link_elsewhere, "no plain file"),
        (pipe, "no plain file"),
        (bomb, "unpacks to more than"),
        (listing(Scan="../../sub-a_ses-a_run-1_T1w"), "not made of codes"),
        (listing(Scan="sub-<b>\x1b_ses-a_run-1_T1w"), "not made of codes"),
        (listing(VoxelSize=float("nan")), "wrong VoxelSize"),
        (listing(Derived=["=cmd"]), "wrong Derived"),
        (listing(ToAtlas=np.zeros((4, 4)).tolist()), "wrong ToAtlas"),
        (lambda pack: signed(pack, lambda content: content.update(Missing=10**12)), "counts over"),
        (lambda pack: signed(pack, lambda content: content["Scans"].extend(content["Scans"])), "one twice"),
        (holding("keypoints", location=np.array([{}], object)), "holds object values"),
        (holding("likeness", vector=np.full((2, 1024), np.nan)), "no likeness of a brain"),
        (holding("likeness", brain=np.ones((1, 1, 9), np.uint8)), "no likeness of a brain"),
        (holding("likeness", affine=np.diag([1e3, 1e-3, 1, 1])), "no likeness of a brain"),
    ],
)
def test_a_damaged_or_forged_pack_is_refused(pack, damage, message):
    damage(pack)
    assert is_pack(pack)
    with pytest.raises(BadDataError, match=f"is not a usable pack: .*{message}") as refusal:
        packs.read_pack(pack)
    assert str(refusal.value).isprintable()


def test_the_group_level_refuses_such_a_pack(exported, pack, tmp_path, capsys):
    flip_a_byte(pack)
    assert pooled(exported, tmp_path / "ours", pack)[0] == 65 and "not a usable pack" in capsys.readouterr().err
