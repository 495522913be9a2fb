"""A simulated biobank: a raw dataset of empty files and its outputs, with all real repeats hidden in it.

Each simulated scan has a sidecar and a sketch of its own. Its likeness is a hard link to that of a real head, and its
keypoints to one of ten disturbed draws from that head's, so a verified pair costs about what a real one does.
"""

import base64
import json
import os
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks.common import PROGRAM, run
from benchmarks.kept import made_once
from bids_sift.dataset.discovery import raw_source
from bids_sift.dataset.sources import Selection
from bids_sift.files import digest, file_digest, read_json, write_json, write_text
from bids_sift.keypoints.npz import write_npz
from bids_sift.similarity.edges.sketches import sketch_of
from bids_sift.store.derivatives import describe_dataset
from bids_sift.store.finished import input_digest
from bids_sift.store.origins import Origin, selected_stored_scans
from bids_sift.store.stored_facts import without_facts
from bids_sift.store.stored_nearest import sketch_stack
from bids_sift.store.stored_scans import StoredScan

TRUTH = "truth.json"
#: The folders that have repeats, each with the folder whose labels it shares.
_REPEATS = {name: name for name in ("oasis", "protocols", "contrasts", "tumours", "epi", "diffusion")}
_REPEATS["clinical"] = "protocols"
#: How much of an image's sketch is its person's. The product of two is the median cosine of such real pairs.
LOADINGS = {"T1w": 0.92, "T2w": 0.84, "FLAIR": 0.6, "bold": 0.52, "dwi": 0.43}
_LOADING_SPREAD = 0.1
_PLACES = {"bold": ("func", "_task-rest"), "dwi": ("dwi", "")}
#: People between two mistakes of a kind, by the number of images a person.
_MISTAKE_EVERY = {1: 50, 5: 1000}
_SHARED_MODES = 12
_DRAWS = 2 * len(LOADINGS)


def real_records(data: Path, folder: Path, name: str) -> list[StoredScan]:
    """The scans of one dataset that have sketches. Its outputs are made in ``folder``."""
    out = made_once(folder / name, lambda out: run([*PROGRAM, data / name, out, "participant"]))
    return [stored for stored in selected_stored_scans(Origin(out), Selection(modalities=())) if stored.sketch]


def real_repeats(data: Path, folder: Path) -> dict[StoredScan, str]:
    """Every scan of the people who have several, with a name for the person."""
    scans_of = defaultdict(list)
    for name, labelled_as in _REPEATS.items():
        for stored in real_records(data, folder, name):
            scans_of[f"{labelled_as}:{stored.scan.participant}"].append(stored)
    return {stored: person for person, own in scans_of.items() if len(own) > 1 for stored in own}


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def stranger_cosines(sketches: np.ndarray) -> np.ndarray:
    """Of all pairs."""
    unit = _unit(sketches.astype(float))
    return (unit @ unit.T)[np.triu_indices(len(unit), 1)]


class SketchSimulator:
    """Strangers as the real mean, noise, and a few modes that all people share.

    The modes take as much of the variance as gives the real spread of cosines. How much varies from scan to scan,
    by an exponential law, which gives a longer tail than real strangers have.
    """

    def __init__(self, real: np.ndarray, seed: int) -> None:
        unit, cosines, self.rng = _unit(real.astype(float)), stranger_cosines(real), np.random.default_rng(seed)
        self.mean = _unit(unit.mean(axis=0)) * np.sqrt(cosines.mean())
        self.modes = np.linalg.svd(unit - unit.mean(axis=0), full_matrices=False)[2][:_SHARED_MODES]
        self.share = np.sqrt(max(cosines.var() - 1 / unit.shape[1], 0) * _SHARED_MODES)

    def person(self) -> np.ndarray:
        """What sets one brain apart from the mean."""
        share = min(self.rng.exponential(self.share), 0.4)
        shared, own = (_unit(self.rng.standard_normal(size, np.float32)) for size in self.modes.shape)
        return np.sqrt(share) * shared @ self.modes + np.sqrt(1 - share) * own

    def sketch(self, person: np.ndarray, contrast: str) -> np.ndarray:
        """Of one image of that person."""
        loading = min(LOADINGS[contrast] * self.rng.normal(1, _LOADING_SPREAD), 0.97)
        vector = self.mean + loading * person + np.sqrt(1 - loading**2) * self.person()
        return sketch_of(np.stack([vector, np.zeros_like(vector)]))


@dataclass(frozen=True)
class _Model:
    """The sidecar and the files that a stored scan is made after."""

    sidecar: dict
    keypoints: str
    likeness: str

    @classmethod
    def of(cls, stored: StoredScan, keypoints: Path, likeness: Path) -> "_Model":
        sizes = {"keypoints.npz": keypoints.stat().st_size, "likeness.npz": likeness.stat().st_size}
        own = {"Files": sizes, "KeypointsDigest": file_digest(keypoints), "Notes": []}
        return cls(without_facts(read_json(stored.files.sidecar)) | own, str(keypoints), str(likeness))


def _draws(head: StoredScan, folder: Path, rng: np.random.Generator) -> list[_Model]:
    """Keypoints that match one another as those of rescans do, and are no copies."""
    keypoints, models = head.keypoints(), []
    (likeness := folder / f"{head.scan.name}.npz").write_bytes(head.files.likeness.read_bytes())
    for number in range(_DRAWS):
        kept = keypoints[(rng.random(keypoints.n_places) < 0.8)[keypoints.place]]
        shift = rng.normal(0, 0.5, (kept.n_places, 3)).astype(np.float32)[kept.place]
        write_npz(replace(kept, location=kept.location + shift), path := folder / f"{head.scan.name}-{number}.npz")
        models.append(_Model.of(head, path, likeness))
    return models


@dataclass
class _Biobank:
    """``truth`` has the person whom each scan shows, and ``heads`` the real head behind each simulated person."""

    raw: Path
    out: Path
    truth: dict[str, str] = field(default_factory=dict)
    heads: dict[str, int] = field(default_factory=dict)
    _digests: dict[str, str] = field(default_factory=dict)

    def store(self, participant: str, contrast: str, person: str, model: _Model, sketch: np.ndarray | None) -> None:
        """Without a ``sketch``, the scan is the real one under another name."""
        datatype, task = _PLACES.get(contrast, ("anat", ""))
        folder, entities = f"{participant}/ses-1/{datatype}", f"{participant}_ses-1{task}"
        name, stem = f"{entities}_{contrast}", f"ses-1/{datatype}/{entities}_desc-{contrast}"
        for root in (self.raw, self.out):
            os.makedirs(f"{root}/{folder}", exist_ok=True)  # noqa: PTH103 (pathlib would double the time)
        for empty in (f"{self.raw}/{folder}/{name}.nii.gz", f"{self.out}/{participant}.html"):
            os.close(os.open(empty, os.O_CREAT | os.O_WRONLY, 0o644))
        os.link(model.keypoints, f"{self.out}/{participant}/{stem}_keypoints.npz")
        os.link(model.likeness, f"{self.out}/{participant}/{stem}_likeness.npz")
        own = {"Scan": name, "Participant": participant, "Session": "1", "Modality": contrast, "TensorsTried": True}
        own["Sources"] = [f"bids:raw:{folder}/{name}.nii.gz"]
        own["Files"] = {f"{stem}_{ending}": size for ending, size in model.sidecar["Files"].items()}
        if sketch is not None:
            made_up = {"Digest": digest(name), "Sketch": base64.b64encode(sketch.tobytes()).decode()}
            own |= {"ImageDigest": digest(name), "Likeness": model.sidecar["Likeness"] | made_up}
            if contrast == "dwi":
                own |= {"Described": "fa", "Settings": model.sidecar["Settings"] | {"Descriptor": "fa+doh-half"}}
        if contrast not in self._digests:  # the empty files of a contrast have one content
            self._digests[contrast] = input_digest(raw_source(self.raw, f"{folder}/{name}.nii.gz"))
        own["InputDigest"] = self._digests[contrast]
        Path(f"{self.out}/{participant}/{stem}_keypoints.json").write_text(json.dumps(model.sidecar | own))
        self.truth[name] = person


def simulate_biobank(
    folder: Path, heads: list[StoredScan], hidden: dict[StoredScan, str], scans: int, images: int
) -> None:
    """Fill ``folder``/raw and ``folder``/out. Each of the ``hidden`` scans, given with its person, gets an id.

    Now and then a simulated person enrols twice; and with several images a person, a T2w is somebody else's.
    """
    bank, simulator = _Biobank(folder / "raw", folder / "out"), SketchSimulator(sketch_stack(heads)[:], scans)
    rng, every, contrasts = simulator.rng, _MISTAKE_EVERY[images], list(LOADINGS)[:images]
    write_json(bank.raw / "dataset_description.json", {"Name": "biobank", "BIDSVersion": "1.10.0"})
    describe_dataset(bank.out, {"raw": bank.raw})
    (folder / "models").mkdir()
    for number, (stored, person) in enumerate(hidden.items()):
        copies = [folder / "models" / f"real-{number}-{kind}.npz" for kind in ("keypoints", "likeness")]
        for copy, original in zip(copies, (stored.files.keypoints, stored.files.likeness), strict=True):
            copy.write_bytes(original.read_bytes())
        bank.store(f"sub-real{number:03d}", stored.scan.contrast, person, _Model.of(stored, *copies), None)
    models, last = [_draws(head, folder / "models", rng) for head in heads], None
    for number in count():
        who = own = f"sub-{number:06d}", simulator.person()
        bank.heads[own[0]] = number % len(models)
        for place, contrast in enumerate(contrasts[: scans - len(bank.truth)]):
            again = number % every == 1 or (number % every == every // 2 and contrast == "T2w")
            who = last if again and last else own
            model = models[bank.heads[who[0]]][place + again * len(LOADINGS)]
            bank.store(own[0], contrast, who[0], model, simulator.sketch(who[1], contrast))
        last = own
        if len(bank.truth) >= scans:
            break
    rows = [f"{name}\t{'FM'[rng.integers(2)]}\t{rng.integers(45, 80)}\n" for name in bank.heads]
    write_text(bank.raw / "participants.tsv", "".join(["participant_id\tsex\tage\n", *rows]))
    write_json(folder / TRUTH, {"people": bank.truth, "heads": bank.heads})
