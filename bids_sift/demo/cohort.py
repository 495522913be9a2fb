"""The demo's BIDS dataset: who is in it, and which errors are planted."""

import csv
import gzip
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_sift.demo.brains import Individual, Simulator, bold_run, scan, t2w_scan
from bids_sift.errors import BidsSiftError, CannotCreateError
from bids_sift.files import read_json, write_bytes, write_json, write_text
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import save_image

NAME = "bids_sift demo (simulated)"
_TWINS, _SIBLINGS = 0.55, 0.35  # shares of their random fields that they have in common

# id, sex, age, labelled family, labelled zygosity, and the sources that they share with others.
_PEOPLE: tuple[tuple[int, str, int, str, str, dict[int, float]], ...] = (
    (1, "F", 24, "A", "MZ", {101: _SIBLINGS, 102: _TWINS - _SIBLINGS}),
    (2, "F", 24, "A", "MZ", {101: _SIBLINGS, 102: _TWINS - _SIBLINGS}),
    (3, "M", 27, "A", "n/a", {101: _SIBLINGS}),
    (4, "M", 31, "B", "DZ", {103: _SIBLINGS}),
    (5, "F", 31, "B", "DZ", {103: _SIBLINGS}),
    (6, "M", 22, "C", "n/a", {104: _SIBLINGS}),
    (7, "F", 26, "C", "n/a", {104: _SIBLINGS}),
    (8, "M", 35, "D", "n/a", {}),
    (9, "F", 29, "E", "n/a", {}),
    (10, "F", 41, "F", "n/a", {}),
    (11, "M", 38, "G", "n/a", {}),
    (12, "M", 33, "H", "n/a", {105: _TWINS}),
    (13, "M", 33, "I", "n/a", {105: _TWINS}),
)
# Further scans of a person, and the (id, session) under which each is filed.
_RESCANS = {8: [(8, 2)], 9: [(9, 2), (10, 2)], 10: [(9, 3)]}
_COPIED, _COPY = 11, 14
_WITH_T2W, _WITH_RUN = 3, 7  # the run is filed beside the T2w
_RUN, _REPETITION_TIME = "task-rest_bold", 2.0

STORY = (
    "sub-08 was scanned twice, which is in order",
    "sub-09's third and sub-10's second session are swapped",
    "sub-14's scan is a copy of sub-11's, saved in another type and axis order",
    "sub-03 has a T2w, which is in order, and a functional run that is sub-07's",
    "sub-12 and sub-13 are twins, filed under two families",
)


def _name(participant: int, session: int, ending: str = "T1w") -> str:
    return f"sub-{participant:02d}_ses-{session}_{ending}"


PLANTED = {
    (kind, _name(*a), _name(*b))
    for kind, a, b in (
        ("identical_images", (11, 1), (14, 1)),
        ("different_people_same_id", (9, 1), (9, 3)),
        ("different_people_same_id", (9, 2), (9, 3)),
        ("different_people_same_id", (10, 1), (10, 2)),
        ("same_person_different_ids", (9, 1), (10, 2)),
        ("same_person_different_ids", (9, 2), (10, 2)),
        ("same_person_different_ids", (9, 3), (10, 1)),
        ("different_people_same_id", (3, 1), (3, 1, _RUN)),
        ("different_people_same_id", (3, 1, "T2w"), (3, 1, _RUN)),
        ("same_person_different_ids", (3, 1, _RUN), (7, 1)),
        ("unexpected_relatives", (12, 1), (13, 1)),
    )
}


def _require_own_folder(bids_dir: Path) -> None:
    try:
        ours = read_json(bids_dir / "dataset_description.json")["Name"] == NAME
    except (BidsSiftError, KeyError, TypeError):
        ours = False
    if not ours and any(bids_dir.glob("[!.]*")):
        raise CannotCreateError(f"{bids_dir}: holds other files; give the demo a new folder")
    if any(bids_dir.glob(f"sub-{_WITH_RUN:02d}/*/func/*.nii.gz")):
        advice = (
            f"take that back with bids_sift repair {shlex.quote(str(bids_dir))} --undo, or give the demo a new folder"
        )
        raise CannotCreateError(f"{bids_dir}: has files from a repair; {advice}")


def _save_run(run: Volume, path: Path) -> None:
    """With the time between volumes in its header, as BIDS demands."""
    image = nib.Nifti1Image(run.data, run.affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_zooms((*run.zooms, _REPETITION_TIME))
    write_bytes(path, gzip.compress(image.to_bytes(), 1, mtime=0))


def simulate_cohort(bids_dir: Path) -> None:
    """Write the dataset. It is the same every time."""
    _require_own_folder(bids_dir)
    write_json(bids_dir / "dataset_description.json", {"Name": NAME, "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    write_text(bids_dir / "README", "Simulated brains, not real people. Planted: " + "; ".join(STORY) + ".\n")
    write_json(bids_dir / f"{_RUN}.json", {"TaskName": "rest", "RepetitionTime": _REPETITION_TIME})

    def path(participant: int, session: int, ending: str = "T1w") -> Path:
        folder = bids_dir / f"sub-{participant:02d}" / f"ses-{session}" / ("func" if ending == _RUN else "anat")
        return folder / f"{_name(participant, session, ending)}.nii.gz"

    simulator, rows = Simulator(), ["participant_id\tsex\tage\tfamily_id\tzygosity"]
    for person, sex, age, family, zygosity, shared in _PEOPLE:
        size = np.random.default_rng(person).normal(0.93 if sex == "M" else 0.89, 0.012)
        brain = simulator.brain(Individual(shared | {person: 1 - sum(shared.values())}, size))
        rows.append(f"sub-{person:02d}\t{sex}\t{age}\t{family}\t{zygosity}")
        for visit, filed_as in enumerate([(person, 1), *_RESCANS.get(person, [])]):
            save_image(image := scan(brain, 10 * person + visit), path(*filed_as))
        if person == _COPIED:
            copy = Volume(image.data.transpose(2, 0, 1).astype(np.float32), image.affine[:, [2, 0, 1, 3]])
            save_image(copy, path(_COPY, 1))
        if person == _WITH_T2W:
            save_image(t2w_scan(brain, 10 * person + 8), path(person, 1, "T2w"))
        if person == _WITH_RUN:
            _save_run(bold_run(brain, 10 * person + 9), path(_WITH_T2W, 1, _RUN))
    write_text(bids_dir / "participants.tsv", "\n".join([*rows, f"sub-{_COPY}\tM\t45\tJ\tn/a"]) + "\n")


def found(out_dir: Path) -> set[tuple[str, str, str]]:
    """The findings of a run, in the form of ``PLANTED``."""
    with (out_dir / "group" / "findings.tsv").open(encoding="utf-8", newline="") as stream:
        return {(row["kind"], row["scan_a"], row["scan_b"]) for row in csv.DictReader(stream, delimiter="\t")}
