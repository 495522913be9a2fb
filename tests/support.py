"""Small simulated datasets, and ways to run the program on them, for the tests of whole runs."""

import fcntl
import multiprocessing
import os
import shutil
import sys
from pathlib import Path

from benchmarks.common import table as table
from bids_sift.cli.main import main
from bids_sift.demo.brains import Individual, Simulator, scan
from bids_sift.files import write_json, write_text
from bids_sift.scans.images import save_image

#: Eight people, of whom the first was scanned three times.
SESSIONS = {"01": ("1", "2", "3")} | {f"{number:02d}": ("1",) for number in range(2, 9)}
NO_WORKERS = ("--use-plugin", Path(__file__).parents[1] / "workflows/plugins/linear.yml")

#: Set by conftest.py to a folder that all of pytest's workers see.
shared_root = None


def made_once(name, make):
    """A folder that ``make`` fills for the first of pytest's workers to ask, while the others wait."""
    folder, done = shared_root / name, shared_root / f"{name}.done"
    with (shared_root / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not done.exists():
            make(folder)
            done.touch()
    return folder


def scan_path(root, participant, session="1"):
    """Where a dataset has this scan."""
    return root / f"sub-{participant}/ses-{session}/anat/sub-{participant}_ses-{session}_T1w.nii.gz"


def sidecar_path(out, participant, session="1"):
    """Where an output folder has this scan's sidecar."""
    return out / f"sub-{participant}/ses-{session}/anat/sub-{participant}_ses-{session}_desc-T1w_keypoints.json"


def _simulate(root):
    simulator = Simulator()
    write_json(root / "dataset_description.json", {"Name": "simulated", "BIDSVersion": "1.10.0"})
    for participant, sessions in SESSIONS.items():
        brain = simulator.brain(Individual({int(participant): 1.0}, 0.9))
        for session in sessions:
            save_image(scan(brain, int(participant + session)), scan_path(root, participant, session))


def _copy(source, target, participants):
    unwanted = {f"sub-{label}" for label in SESSIONS if label not in participants}
    shutil.copytree(source, target, ignore=lambda _, names: [n for n in names if n.split(".")[0] in unwanted])
    return target


def dataset(root, participants=tuple(SESSIONS)):
    """A copy of the simulated dataset, or of some of its participants."""
    return _copy(made_once("bids", _simulate), root, participants)


def reference():
    """The output folder of one undisturbed job for both levels of the whole dataset. It must not be changed."""

    def make(out):
        assert run(made_once("bids", _simulate), out, "participant", "group") == 0

    return made_once("out", make)


def finished(folder, participants=tuple(SESSIONS)):
    """Copies of the dataset and of its participant level, as ``bids`` and ``out`` in ``folder``."""
    out = _copy(reference(), folder / "out", participants)
    shutil.rmtree(out / "group")
    (out / "group.html").unlink()
    return dataset(folder / "bids", participants), out


def finished_pair():
    """A dataset of two scans, and the outputs of both levels. They must not be changed."""

    def make(folder):
        assert run_here(*finished(folder, ["02", "03"]), "group") == 0

    folder = made_once("pair", make)
    return folder / "bids", folder / "out"


def run(*arguments):
    """Run a command line in this process, and return the exit code. Its workers may have served an earlier test."""
    return main([str(argument) for argument in arguments])


def run_here(*arguments):
    """As ``run``, but with no workers, which saves the seconds that they take to start."""
    return run(*arguments, *NO_WORKERS)


def _exit_with(arguments):
    sys.exit(run(*arguments))


def run_together(calls):
    """Run command lines at the same moment, each in a process of its own that starts with its imports done."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "bids_sift.stages.participant", "networkx"])
    processes = [context.Process(target=_exit_with, args=(call,)) for call in calls]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return [process.exitcode for process in processes]


def stamps(folder, pattern):
    """What tells whether the matching files have been written again."""
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.rglob(pattern)}


def with_startup_code(folder, code):
    """An environment in which every Python process, workers too, first runs ``code``."""
    write_text(folder / "sitecustomize.py", code)
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}
