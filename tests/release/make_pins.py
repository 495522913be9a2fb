"""Write the two pins of a release. Run it as a script, with that release first on ``PYTHONPATH``.

``NAME-flags.json`` lists the flags of every command. ``NAME-holdings.tar.xz`` holds what a user may have kept, all
of simulated scans:

    study/bids, study/out, study/reviewed.tsv   a dataset, both levels of it, and a table of decisions
    sets/train, sets/test, sets/out             two folders, and ``check`` of them
    repaired/bids, repaired/out                 the study after a repair, with the outputs from before it
    interrupted/bids, interrupted/moves.tsv     the study with a repair that was killed while it moved files
"""

import json
import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import bids_sift
from bids_sift.cli.main import main
from bids_sift.cli.parser import COMMANDS, app_parser, command_parser
from bids_sift.demo.brains import Individual, Simulator, scan
from bids_sift.files import write_json
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import save_image

#: Who each (participant, session) shows: sub-02 and sub-03 are one person. sub-05 gets a copy of sub-04's file.
PEOPLE = {("01", "1"): 1, ("01", "2"): 1, ("02", "1"): 2, ("03", "1"): 2, ("04", "1"): 3}


def pinned_scan(simulator, person, seed):
    """A scan that is smooth, so that it has few keypoints and its pictures are small."""
    image = scan(simulator.brain(Individual({person: 1.0}, 0.8)), seed)
    return Volume((gaussian_blur(image.data, 1.5) * (image.data > 0)).astype(np.int16), image.affine)


def _halved(volume):
    """At twice the voxel size, an image takes an eighth of the room."""
    return Volume(volume.data[::2, ::2, ::2], volume.affine @ np.diag([2, 2, 2, 1]))


def flags():
    """By command, each flag or positional argument with its number of values and its choices."""
    parsers = {"app": app_parser()} | {command: command_parser(command) for command in COMMANDS}
    return {
        command: {
            flag: [action.nargs, list(action.choices or ())]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in parsers.items()
    }


def _run(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def _image(bids, label, session="1"):
    return bids / f"sub-{label}/ses-{session}/anat/sub-{label}_ses-{session}_T1w.nii.gz"


def _copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


def _case(out, kind):
    return next(line for line in (out / "group/cases.tsv").read_text().split() if line.startswith(f"{kind}-"))


def _study(folder):
    bids, simulator = folder / "bids", Simulator()
    write_json(bids / "dataset_description.json", {"Name": "pinned", "BIDSVersion": "1.10.0"})
    for (label, session), person in PEOPLE.items():
        save_image(_halved(pinned_scan(simulator, person, int(label + session))), _image(bids, label, session))
        facts = {"RepetitionTime": 2.3, "PatientName": f"Simulated^Number{person}", "InstitutionName": "Nowhere"}
        write_json(_image(bids, label, session).with_name(f"sub-{label}_ses-{session}_T1w.json"), facts)
    _copy(_image(bids, "04"), _image(bids, "05"))
    (bids / "participants.tsv").write_text("participant_id\tage\n" + "".join(f"sub-0{n}\t3{n}\n" for n in range(1, 6)))
    _run(bids, folder / "out", "participant", "group")
    (folder / "reviewed.tsv").write_text(
        "case\tdecision\tnote\tchoice\n"
        f"{_case(folder / 'out', 'enrolled-twice')}\taccepted\tIn both arms\t\n"
        f"{_case(folder / 'out', 'copy')}\trepair\t\t2\n"
    )


def _sets(folder, bids):
    for name, image in {"train/a": ("01", "1"), "train/b": ("02", "1"), "test/c": ("01", "2")}.items():
        _copy(_image(bids, *image), folder / f"{name}.nii.gz")
    blobs = gaussian_blur(np.random.default_rng(0).random((48, 48, 40), np.float32), 2.0)
    save_image(Volume((blobs * 2000).astype(np.int16), np.eye(4)), folder / "test/no_head.nii.gz")
    save_image(Volume((blobs > 0.5).astype(np.uint8), np.eye(4)), folder / "test/labels.nii.gz")
    _run("check", folder / "train", folder / "test", "--output", folder / "out")


def _repaired(folder):
    _run("repair", folder / "bids", folder / "out", "--case", f"{_case(folder / 'out', 'enrolled-twice')}:1", "--apply")


def _interrupted(folder):
    """Killed when the first image has reached its new place, and the second has not."""
    rows = ("old_path\tnew_path", "sub-01/ses-2\tsub-02/ses-1", "sub-02/ses-1\tsub-01/ses-2")
    (folder / "moves.tsv").write_text("\n".join(rows) + "\n")
    if pid := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 137
        return
    placed = []

    def kill(event, details):
        if event == "os.rename" and "pending" not in str(details[1]) and str(details[1]).endswith(".nii.gz"):
            if placed:
                os._exit(137)
            placed.append(details[1])

    sys.addaudithook(kill)
    os._exit(main(["repair", str(folder / "bids"), "--moves", str(folder / "moves.tsv"), "--apply"]))


def _write_holdings(path):
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        _study(root / "study")
        _sets(root / "sets", root / "study/bids")
        for part in ("bids", "out"):
            shutil.copytree(root / "study" / part, root / "repaired" / part)
        _repaired(root / "repaired")
        _interrupted(shutil.copytree(root / "study/bids", root / "interrupted/bids").parent)
        with tarfile.open(path, "w:xz", preset=9) as archive:
            for folder in sorted(root.iterdir()):
                archive.add(folder, folder.name)


if __name__ == "__main__":
    here = Path(__file__).parent
    lines = ",\n".join(f"{json.dumps(command)}: {json.dumps(found)}" for command, found in flags().items())
    (here / f"{bids_sift.__version__}-flags.json").write_text("{\n" + lines + "\n}\n")
    _write_holdings(here / f"{bids_sift.__version__}-holdings.tar.xz")
